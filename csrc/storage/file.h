#pragma once

#include <sys/uio.h>

#include <atomic>
#include <optional>

#include "storage/worker_pool.h"
#include "transport/provider.h"

namespace dafs {

struct IoResult {
  int error = 0;
  size_t bytes = 0;
  bool endOfFile = false;
};

using Parts = std::span<const iovec>;

// An open file or directory. Methods wait for the disk unless they say otherwise, and are then for
// the worker pool.
class File final : public PageSource {
 public:
  explicit File(Descriptor descriptor);

  [[nodiscard]] int descriptor() const override { return descriptor_.get(); }

  // Never waits for the disk: gives nothing instead.
  std::optional<IoResult> readCached(Parts into, uint64_t position);
  // Never waits for the disk. False also where we cannot tell, and for a range that reaches the
  // end.
  bool isCached(uint64_t position, size_t length) override;

  IoResult read(Parts into, uint64_t position);
  // Short only if an error stopped it, which the next write then reports.
  [[nodiscard]] IoResult write(Parts from, uint64_t position) const;
  // These return an errno value, or zero.
  [[nodiscard]] int sync() const;
  int close();

  // The kernel lets one buffered write into a file at a time; more threads would only wait.
  [[nodiscard]] const std::shared_ptr<WorkerPool::Lane>& writeLane() const { return writeLane_; }
  [[nodiscard]] const std::shared_ptr<WorkerPool::Lane>& readLane() const { return readLane_; }

 private:
  enum class CachedReads {
    kNever,   // even cached data may need a server's or daemon's say-so: NFS, FUSE
    kNoWait,  // RWF_NOWAIT tells
    kAlways,  // the file is in memory
  };

  bool endsBy(uint64_t position);
  bool residencyIsVisible();
  [[nodiscard]] bool isResident(uint64_t position, size_t length) const;

  Descriptor descriptor_;
  CachedReads cachedReads_ = CachedReads::kNever;
  std::optional<bool> residencyIsVisible_;
  std::atomic<uint64_t> lastKnownSize_ = 0;
  std::shared_ptr<WorkerPool::Lane> writeLane_;
  std::shared_ptr<WorkerPool::Lane> readLane_;
};

}  // namespace dafs
