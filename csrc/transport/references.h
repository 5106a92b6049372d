#pragma once

#include <vector>

#include "base/descriptor.h"
#include "base/mapping.h"
#include "transport/buffers.h"

// The two ways in which the side that connected can read the other's data without asking.
// docs/optimistic.md has the rules.
namespace dafs {

// On one host: a descriptor of a file, and a word in shared memory that says whether it may be
// read.
class Views : Pinned {
 public:
  // Of one connection. Keys that are equal modulo this share a word.
  static constexpr uint32_t kSlots = 64;

  virtual ~Views() = default;

  // For the side that accepted. False if the descriptor cannot be sent now.
  virtual bool offer(uint32_t key, int descriptor) = 0;
  // The peer sees it before anything that this process does next. Zero is for a view that has
  // ended for good.
  virtual void setToken(uint32_t key, uint32_t token) = 0;

  // For the side that connected. Empty if no such descriptor has come.
  virtual Descriptor take(uint32_t key) = 0;
  // Those that have come and were never taken, of views that have ended.
  virtual std::vector<Descriptor> takeAbandoned() = 0;
  // Ask before a read and after it.
  virtual bool stands(uint32_t key, uint32_t token) = 0;
};

// With RDMA: registered copies that never change. Connection::deregister withdraws one.
class Copies : Pinned {
 public:
  virtual ~Copies() = default;

  // No later copy has the same address, so a stale reference can only fault.
  virtual RemoteBuffer lend(std::shared_ptr<Mapping> pages) = 0;
  // Empty for a key that is not lent.
  [[nodiscard]] virtual ConstBytes lent(uint32_t key) const = 0;
};

}  // namespace dafs
