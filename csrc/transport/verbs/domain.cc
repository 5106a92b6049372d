#include "transport/verbs/domain.h"

#include <algorithm>

#include "transport/limits.h"

namespace dafs::verbs {
namespace {

constexpr size_t kSlotsPerBlock = 16;
constexpr uint64_t kMaxStagingArenas = 64;

Owned<ibv_mr> pinIn(ibv_pd* domain, Bytes bytes, int access) {
  // The parentheses keep the header's macro of the same name away.
  ibv_mr* region = (library().ibv_reg_mr)(domain, bytes.data(), bytes.size(), access);
  if (region == nullptr) {
    const int error = errno;
    throw lockingFailure(error,
                         "cannot register " + std::to_string(bytes.size()) + " bytes for RDMA");
  }
  return Owned<ibv_mr>(region);
}

// Keeps the domain for as long as the region: a staging buffer can outlive its connection.
struct StagingRegion {
  std::shared_ptr<ibv_pd> domain;
  Owned<ibv_mr> region;
};

}  // namespace

bool isIwarp(const ibv_context* device) {
  return device->device->transport_type == IBV_TRANSPORT_IWARP;
}

Domain::Domain(ibv_context* device)
    : domain_(own(library().ibv_alloc_pd(device), "cannot create an RDMA protection domain")) {}

Owned<ibv_mr> Domain::pin(Bytes bytes, int access) const { return pinIn(get(), bytes, access); }

Domain::Slot Domain::takeSlot() {
  if (freeSlots_.empty()) {
    auto pages = std::make_unique<Mapping>(kSlotsPerBlock * kMaxMessageBytes);
    Owned<ibv_mr> region = pin(pages->bytes(), IBV_ACCESS_LOCAL_WRITE);
    for (size_t index = 0; index < kSlotsPerBlock; index++) {
      freeSlots_.push_back({&pages->bytes()[index * kMaxMessageBytes], region->lkey});
    }
    blocks_.push_back({std::move(pages), std::move(region)});
  }
  const Slot slot = freeSlots_.back();
  freeSlots_.pop_back();
  return slot;
}

std::optional<Domain::Slot> Domain::tryTakeSlot() {
  try {
    return takeSlot();
  } catch (const Failure&) {
    return std::nullopt;
  }
}

const std::shared_ptr<StagingPool>& Domain::staging(Reactor& reactor) {
  if (staging_) return staging_;
  // iWARP places the answer to an RDMA read as if the peer had written it.
  const int access =
      IBV_ACCESS_LOCAL_WRITE | (isIwarp(get()->context) ? IBV_ACCESS_REMOTE_WRITE : 0);
  // A quarter of the limit leaves room for queues and messages.
  const uint64_t arenas =
      std::clamp<uint64_t>(lockLimitBytes() / 4 / kMaxTransferBytes, 1, kMaxStagingArenas);
  auto pool =
      std::make_shared<StagingPool>(reactor, arenas, [domain = domain_, access](Bytes bytes) {
        auto pinned = std::make_shared<StagingRegion>(
            StagingRegion{domain, pinIn(domain.get(), bytes, access)});
        return StagingPool::Pin{pinned->region->lkey, pinned};
      });
  pool->grow();
  return staging_ = std::move(pool);
}

}  // namespace dafs::verbs
