#pragma once

#include <sys/uio.h>

#include <optional>

#include "storage/worker_pool.h"
#include "transport/provider.h"

namespace dafs {

// The error of a call that has changed something, and then failed. A negative number stands for a
// status of lib/protocol/status.ts, and this one for IN_DOUBT.
inline constexpr int kInDoubt = -1006;

struct IoResult {
  int error = 0;
  size_t bytes = 0;
  bool endOfFile = false;
  uint64_t position = 0;  // where an append went
};

using Parts = std::span<const iovec>;

inline size_t lengthOf(Parts parts) {
  size_t length = 0;
  for (const iovec& part : parts) length += part.iov_len;
  return length;
}

// What a transfer reads or writes.
class File : public PageSource {
 public:
  // Never waits for a disk: gives nothing instead.
  virtual std::optional<IoResult> readCached(Parts into, uint64_t position) = 0;
  // The same for a write. What it has done by then is harmless to do again.
  virtual std::optional<IoResult> writeCached(Parts /*from*/, uint64_t /*position*/) {
    return std::nullopt;
  }
  // Says what is read next, so that the processor can fetch it meanwhile.
  virtual void expect(uint64_t /*position*/, size_t /*length*/) const {}

  // Differs after any change to the file's data or size. Zero if that is not known.
  [[nodiscard]] virtual uint64_t version() const { return 0; }

  // Whether it has at least this size now.
  virtual bool reaches(uint64_t /*size*/) { return false; }
  // Whether mincore tells the truth about a mapping of the descriptor.
  virtual bool showsResidency() { return false; }

  // These may wait for a disk, and are for the worker pool, if the file has lanes.
  virtual IoResult read(Parts into, uint64_t position) = 0;
  // Short only if an error stopped it, which the next write then reports.
  virtual IoResult write(Parts from, uint64_t position) = 0;
  // Writes everything at the end of the file, or nothing, unless the error is kInDoubt.
  virtual IoResult append(Parts from) = 0;

  // Both null for a file that never waits. All the descriptors of one file share a write lane,
  // which is one wide: the kernel would let one buffered write in at a time anyway.
  std::shared_ptr<WorkerPool::Lane> readLane;
  std::shared_ptr<WorkerPool::Lane> writeLane;
};

}  // namespace dafs
