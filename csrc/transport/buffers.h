#pragma once

#include <memory>

#include "base/bytes.h"

namespace dafs {

// Memory of the peer: the draft's direct operation buffer.
struct RemoteBuffer {
  uint64_t address = 0;
  uint32_t length = 0;
  uint32_t key = 0;
};
static_assert(sizeof(RemoteBuffer) == 16);

// Memory of this process, with whatever keeps it valid.
struct HeldBytes {
  Bytes bytes;
  std::shared_ptr<void> holder;
};

// Memory of this process that a connection can transfer from and to. It comes from a StagingPool,
// and goes back when the last copy is gone. Copies stay on the polling thread.
struct LocalBuffer {
  Bytes bytes;
  uint32_t key = 0;
  std::shared_ptr<void> lease;
  // Keeps the pages mapped, and unlike the lease may be handed to another thread.
  std::shared_ptr<void> pages;

  [[nodiscard]] LocalBuffer slice(size_t offset, size_t length) const {
    return {bytes.subspan(offset, length), key, lease, pages};
  }
};

}  // namespace dafs
