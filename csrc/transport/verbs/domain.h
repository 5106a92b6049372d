#pragma once

#include <optional>
#include <vector>

#include "transport/staging.h"
#include "transport/verbs/library.h"

namespace dafs::verbs {

// A protection domain, with the registered memory for the messages and staging of the connections
// in it. A peer can reach nothing outside the domain of its own connection.
class Domain : Pinned {
 public:
  // Registered room for one message.
  struct Slot {
    std::byte* data = nullptr;
    uint32_t key = 0;
  };

  explicit Domain(ibv_context* device);

  [[nodiscard]] ibv_pd* get() const { return domain_.get(); }
  [[nodiscard]] Owned<ibv_mr> pin(Bytes bytes, int access) const;
  // For the peer to read, at an address of our choosing.
  [[nodiscard]] Owned<ibv_mr> pinAt(Bytes bytes, uint64_t address) const;

  Slot takeSlot();
  // Nothing, if no more memory can be locked.
  std::optional<Slot> tryTakeSlot();
  void giveBack(Slot slot) { freeSlots_.push_back(slot); }

  // Registers its first arena at once, so that a full memlock limit shows when connecting.
  const std::shared_ptr<StagingPool>& staging(Reactor& reactor, uint64_t maxArenas = 64);

 private:
  struct SlotBlock {
    std::unique_ptr<Mapping> pages;
    Owned<ibv_mr> region;
  };

  std::shared_ptr<ibv_pd> domain_;
  std::vector<SlotBlock> blocks_;
  std::vector<Slot> freeSlots_;
  std::shared_ptr<StagingPool> staging_;
};

bool isIwarp(const ibv_context* device);

}  // namespace dafs::verbs
