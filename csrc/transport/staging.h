#pragma once

#include <deque>
#include <functional>
#include <optional>
#include <vector>

#include "base/mapping.h"
#include "transport/buffers.h"
#include "transport/reactor.h"

namespace dafs {

// How much of a pool one connection holds, so that a slow peer cannot take all of it.
struct StagingQuota {
  size_t limitBytes = 0;
  size_t heldBytes = 0;
  size_t waiting = 0;
};

// Lends the memory through which file data passes when it cannot go straight to the peer.
// Each arena holds one largest transfer, in 32 blocks that one word keeps track of.
class StagingPool final : public Poller, public std::enable_shared_from_this<StagingPool> {
 public:
  // A registration of an arena with a device: its key, and what undoes it.
  struct Pin {
    uint32_t key = 0;
    std::shared_ptr<void> registration;
  };
  using Pinner = std::function<Pin(Bytes)>;
  // Gets a buffer, or nothing if the quota was cancelled first.
  using Ready = std::function<void(std::optional<LocalBuffer>)>;

  StagingPool(Reactor& reactor, size_t maxArenas, Pinner pinner = nullptr);
  ~StagingPool() override;

  // Calls `ready` now, or when there is room. Throws if the pool can have no memory at all.
  void acquire(const std::shared_ptr<StagingQuota>& quota, size_t bytes, Ready ready);
  // Turns away all who wait under this quota.
  void cancel(StagingQuota& quota);
  // Adds an arena, if there may be and can be another. Throws if there cannot be a first.
  bool grow();

  // Call this before a staging buffer waits for a disk, which may stall. If half of its pool is in
  // use, the buffer's bytes move to ordinary memory, so that transfers to other disks always find
  // room. They still count against the connection's quota. Returns whether they have moved.
  static bool spillIfCrowded(LocalBuffer& buffer, bool keepsContents);
  // Copies a buffer that has been spilled back into staging memory, when there is room.
  static void restage(const LocalBuffer& spilled, Ready ready);

  bool poll() override;
  bool arm() override { return !changed_; }

 private:
  struct Arena {
    std::shared_ptr<Mapping> pages;
    Pin pin;
    uint32_t usedBlocks = 0;
  };
  struct Waiter {
    std::shared_ptr<StagingQuota> quota;
    size_t bytes;
    Ready ready;
  };
  class Lease;

  std::optional<LocalBuffer> take(const std::shared_ptr<StagingQuota>& quota, size_t bytes);
  void release(size_t arena, uint32_t blocks);

  Reactor& reactor_;
  size_t maxArenas_;
  Pinner pinner_;
  std::vector<Arena> arenas_;
  std::deque<Waiter> waiters_;
  size_t usedBytes_ = 0;
  bool changed_ = false;
};

}  // namespace dafs
