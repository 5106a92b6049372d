#pragma once

#include <unordered_map>

#include "storage/paths.h"

namespace dafs {

// A thread's open files, by number, and the calls on them that move no data. Each call runs in the
// worker pool and reports under its tag.
class FileTable : Pinned {
 public:
  FileTable(CompletionQueue& completions, WorkerPool& pool)
      : completions_(completions), pool_(pool) {}

  // Throws Failure for a number that is not open.
  [[nodiscard]] const std::shared_ptr<File>& at(uint32_t file) const;

  // Reports the depth in `value`, the number of a file that was opened in `flags`, and as payload
  // the FileStatus, if there is one, followed by the link's target.
  void run(uint32_t tag, std::function<PathResult()> call);
  void sync(uint32_t tag, uint32_t file);
  void close(uint32_t tag, uint32_t file);

 private:
  uint32_t add(std::shared_ptr<File> file);

  CompletionQueue& completions_;
  WorkerPool& pool_;
  std::unordered_map<uint32_t, std::shared_ptr<File>> files_;
  uint32_t lastFile_ = 0;
};

}  // namespace dafs
