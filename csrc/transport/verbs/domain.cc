#include "transport/verbs/domain.h"

#include <algorithm>

#include "base/counters.h"
#include "transport/limits.h"

namespace dafs::verbs {
namespace {

constexpr size_t kSlotsPerBlock = 16;

Owned<ibv_mr> ownRegion(ibv_mr* region, Bytes bytes) {
  if (region == nullptr) {
    const int error = errno;
    throw lockingFailure(error,
                         "cannot register " + std::to_string(bytes.size()) + " bytes for RDMA");
  }
  counters().registrations++;
  return Owned<ibv_mr>(region);
}

Owned<ibv_mr> pinIn(ibv_pd* domain, Bytes bytes, int access) {
  // The parentheses keep the header's macro of the same name away.
  return ownRegion((library().ibv_reg_mr)(domain, bytes.data(), bytes.size(), access), bytes);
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

Owned<ibv_mr> Domain::pinAt(Bytes bytes, uint64_t address) const {
  if (library().ibv_reg_mr_iova == nullptr) {
    throw Failure(ENOTSUP, "lending a copy needs rdma-core 25 or later");
  }
  return ownRegion((library().ibv_reg_mr_iova)(get(), bytes.data(), bytes.size(), address,
                                               IBV_ACCESS_REMOTE_READ),
                   bytes);
}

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
    return std::nullopt;  // The caller makes do with the slots that it has.
  }
}

const std::shared_ptr<StagingPool>& Domain::staging(Reactor& reactor, uint64_t maxArenas) {
  if (staging_) return staging_;
  // iWARP places the answer to an RDMA read as if the peer had written it.
  const int access =
      IBV_ACCESS_LOCAL_WRITE | (isIwarp(get()->context) ? IBV_ACCESS_REMOTE_WRITE : 0);
  // A quarter of the limit leaves room for queues and messages.
  const uint64_t arenas =
      std::clamp<uint64_t>(lockLimitBytes() / 4 / kMaxTransferBytes, 1, maxArenas);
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
