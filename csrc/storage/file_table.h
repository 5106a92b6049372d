#pragma once

#include <map>
#include <unordered_map>

#include "storage/memory_file.h"
#include "storage/walk.h"

namespace dafs {

// A thread's open files, by number, and the way that calls on them which move no data are run.
class FileTable : Pinned {
 public:
  using Call = std::function<void(Walk&, const Location&, PathResult&)>;

  FileTable(CompletionQueue& completions, WorkerPool& pool)
      : completions_(completions), pool_(pool) {}

  // These throw Failure for a number that is not open, or is of another kind.
  [[nodiscard]] std::shared_ptr<File> at(uint32_t file) const;
  [[nodiscard]] const std::shared_ptr<DiskFile>& onDisk(uint32_t file) const;
  [[nodiscard]] const std::shared_ptr<MemoryFile>& inMemory(uint32_t file) const;
  uint32_t add(std::shared_ptr<MemoryFile> file);
  uint32_t add(std::shared_ptr<DiskFile> file);

  // Each of the rest reports under its tag, if any: the depth in `value`; in `flags` the number of
  // a file that was opened; in `checksum` whether the payload starts with a FileStatus; then the
  // data.
  void run(std::optional<uint32_t> tag, const std::shared_ptr<WorkerPool::Lane>& lane,
           std::function<void(PathResult&)> work);
  // For work that belongs to no export.
  void run(std::optional<uint32_t> tag, std::function<void(PathResult&)> work) {
    run(tag, nullptr, std::move(work));
  }
  // Without a lane, it uses the root lane of the location's base.
  void walk(uint32_t tag, Location location, Call call,
            const std::shared_ptr<WorkerPool::Lane>& lane = nullptr);
  // For a call that changes nothing: it is tried on this thread first, in a hurry.
  void walkSoon(uint32_t tag, Location location, Call call);
  void close(std::optional<uint32_t> tag, uint32_t file);

 private:
  uint32_t nextNumber();
  void report(std::optional<uint32_t> tag, PathResult& result);

  CompletionQueue& completions_;
  WorkerPool& pool_;
  std::unordered_map<uint32_t, std::shared_ptr<DiskFile>> onDisk_;
  std::unordered_map<uint32_t, std::shared_ptr<MemoryFile>> inMemory_;
  // What the descriptors of one file have in common.
  struct Inode {
    size_t descriptors = 0;
    size_t writers = 0;
    std::shared_ptr<WorkerPool::Lane> writeLane;
    std::shared_ptr<FileView> view;
  };
  std::map<Identity, Inode> inodes_;
  WalkCache walkCache_;
  std::vector<std::byte> payload_;
  uint32_t lastFile_ = 0;
};

}  // namespace dafs
