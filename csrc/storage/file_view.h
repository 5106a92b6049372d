#pragma once

#include <map>
#include <vector>

#include "storage/file.h"

namespace dafs {

// Maps those parts of a file that are read again and again, so that a read of them is a copy and
// not a system call. All of a thread's descriptors of the file share it.
//
// A page that has left the cache would hold up the polling thread. So a stretch is used only while
// mincore has lately found it cached, and the first eviction ends all use of the view for a while.
class FileView : Pinned {
 public:
  class Window;
  using Windows = std::map<uint64_t, std::shared_ptr<Window>>;

  explicit FileView(WorkerPool& pool) : pool_(pool) {}

  // False if a system call must do it. The range must be within the file's last known size.
  bool copy(File& file, Parts into, uint64_t position);
  void prefetch(uint64_t position, size_t length) const;
  // Stops using what is mapped. Unmapping takes time, so let go of the result in the pool.
  [[nodiscard]] Windows release();

 private:
  Window* windowAt(File& file, uint64_t position);
  bool isUsable(File& file, Window& window, size_t chunk, size_t neededBytes, bool counts);
  void prepare(File& file, Window& window, size_t chunk);
  void pause();

  WorkerPool& pool_;
  Windows windows_;
  uint32_t earlyReads_ = 0;
  uint64_t lastEnd_ = 0;
  uint64_t passedEnd_ = 0;  // how far sequential reads have come
  Instant pausedUntil_;
  Instant guardCheckedAt_;
};

}  // namespace dafs
