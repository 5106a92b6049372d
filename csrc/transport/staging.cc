#include "transport/staging.h"

#include <algorithm>
#include <array>
#include <bit>

#include "base/failure.h"
#include "transport/limits.h"

namespace dafs {
namespace {

constexpr size_t kBlocksPerArena = 32;
constexpr size_t kBlockBytes = kMaxTransferBytes / kBlocksPerArena;
constexpr size_t kArenasKeptIdle = 16;

// The lowest run of `count` free blocks, as a mask; zero if there is none.
uint32_t findRun(uint32_t usedBlocks, size_t count) {
  uint32_t starts = ~usedBlocks;
  for (size_t length = 1; length < count && starts != 0; length++) starts &= starts >> 1;
  if (starts == 0) return 0;
  return static_cast<uint32_t>((uint64_t{1} << count) - 1) << std::countr_zero(starts);
}

size_t bytesIn(uint32_t blocks) { return static_cast<size_t>(std::popcount(blocks)) * kBlockBytes; }

}  // namespace

class StagingPool::Lease : dafs::Pinned {
 public:
  Lease(std::shared_ptr<StagingPool> pool, std::shared_ptr<StagingQuota> quota, size_t arena,
        uint32_t blocks)
      : pool_(std::move(pool)),
        quota_(std::move(quota)),
        arena_(arena),
        blocks_(blocks),
        bytes_(bytesIn(blocks)) {
    pool_->arenas_[arena_].usedBlocks |= blocks_;
    pool_->usedBytes_ += bytes_;
    quota_->heldBytes += bytes_;
  }

  ~Lease() {
    quota_->heldBytes -= bytes_;
    releaseBlocks();
  }

  static Lease& of(const LocalBuffer& buffer) { return *static_cast<Lease*>(buffer.lease.get()); }
  [[nodiscard]] StagingPool& pool() const { return *pool_; }
  void releaseBlocks() { pool_->release(arena_, std::exchange(blocks_, 0)); }

 private:
  std::shared_ptr<StagingPool> pool_;
  std::shared_ptr<StagingQuota> quota_;
  size_t arena_;
  uint32_t blocks_;
  size_t bytes_;
};

StagingPool::StagingPool(Reactor& reactor, size_t maxArenas, Pinner pinner)
    : reactor_(reactor), maxArenas_(maxArenas), pinner_(std::move(pinner)) {}

StagingPool::~StagingPool() { reactor_.forget(*this); }

void StagingPool::acquire(const std::shared_ptr<StagingQuota>& quota, size_t bytes, Ready ready) {
  if (quota->waiting == 0) {
    if (std::optional<LocalBuffer> buffer = take(quota, bytes)) return ready(std::move(buffer));
  }
  quota->waiting++;
  waiters_.push_back({quota, bytes, std::move(ready)});
}

bool StagingPool::spillIfCrowded(LocalBuffer& buffer, bool keepsContents) {
  Lease& lease = Lease::of(buffer);
  const StagingPool& pool = lease.pool();
  if (pool.usedBytes_ <= pool.maxArenas_ * kMaxTransferBytes / 2) return false;
  const auto memory = std::make_shared<std::vector<std::byte>>(buffer.bytes.size());
  if (keepsContents) copyBytes(memory->data(), buffer.bytes);
  buffer = {*memory, 0, buffer.lease, memory};
  lease.releaseBlocks();
  return true;
}

void StagingPool::restage(const LocalBuffer& spilled, Ready ready) {
  // The spilled buffer holds its connection's quota until the copy has been used.
  const auto unlimited = std::make_shared<StagingQuota>(StagingQuota{.limitBytes = SIZE_MAX});
  Lease::of(spilled).pool().acquire(
      unlimited, spilled.bytes.size(),
      [spilled, ready = std::move(ready)](std::optional<LocalBuffer> staged) {
        if (staged) {
          copyBytes(staged->bytes.data(), spilled.bytes);
          staged->lease = std::make_shared<std::array<std::shared_ptr<void>, 2>>(
              std::array{staged->lease, spilled.lease});
        }
        ready(std::move(staged));
      });
}

void StagingPool::cancel(StagingQuota& quota) {
  if (std::exchange(quota.waiting, 0) == 0) return;
  for (Waiter& waiter : std::exchange(waiters_, {})) {
    if (waiter.quota.get() == &quota) {
      waiter.ready(std::nullopt);
    } else {
      waiters_.push_back(std::move(waiter));
    }
  }
}

bool StagingPool::poll() {
  if (!std::exchange(changed_, false)) return false;
  std::vector<const StagingQuota*> blocked;  // each connection is served in its own order
  std::vector<std::pair<Ready, LocalBuffer>> served;
  for (Waiter& waiter : std::exchange(waiters_, {})) {
    const bool behind = std::count(blocked.begin(), blocked.end(), waiter.quota.get()) > 0;
    std::optional<LocalBuffer> buffer = behind ? std::nullopt : take(waiter.quota, waiter.bytes);
    if (buffer) {
      waiter.quota->waiting--;
      served.emplace_back(std::move(waiter.ready), std::move(*buffer));
    } else {
      if (!behind) blocked.push_back(waiter.quota.get());
      waiters_.push_back(std::move(waiter));
    }
  }
  reactor_.bury(shared_from_this());  // one of these may hold the last reference to this pool
  for (auto& [ready, buffer] : served) ready(std::move(buffer));
  return true;
}

std::optional<LocalBuffer> StagingPool::take(const std::shared_ptr<StagingQuota>& quota,
                                             size_t bytes) {
  const size_t count = std::max<size_t>(1, roundUp(bytes, kBlockBytes) / kBlockBytes);
  if (quota->heldBytes + count * kBlockBytes > quota->limitBytes) return std::nullopt;
  for (size_t index = 0; index < arenas_.size() || grow(); index++) {
    const Arena& arena = arenas_[index];
    const uint32_t blocks = findRun(arena.usedBlocks, count);
    if (blocks == 0) continue;
    const size_t offset = static_cast<size_t>(std::countr_zero(blocks)) * kBlockBytes;
    return LocalBuffer{arena.pages->bytes().subspan(offset, bytes), arena.pin.key,
                       std::make_shared<Lease>(shared_from_this(), quota, index, blocks),
                       arena.pages};
  }
  return std::nullopt;
}

bool StagingPool::grow() {
  if (arenas_.size() >= maxArenas_) return false;
  try {
    auto pages = std::make_shared<Mapping>(kMaxTransferBytes);
    Pin pin = pinner_ ? pinner_(pages->bytes()) : Pin{};
    arenas_.push_back({std::move(pages), std::move(pin)});
    return true;
  } catch (const Failure&) {
    if (arenas_.empty()) throw;
    return false;  // The caller waits for one of the arenas that we have to come free.
  }
}

void StagingPool::release(size_t arena, uint32_t blocks) {
  if (blocks != 0) arenas_[arena].usedBlocks &= ~blocks;
  usedBytes_ -= bytesIn(blocks);
  while (!pinner_ && arenas_.size() > kArenasKeptIdle && arenas_.back().usedBlocks == 0) {
    arenas_.pop_back();
  }
  if (waiters_.empty()) return;
  changed_ = true;
  reactor_.wake(*this);
}

}  // namespace dafs
