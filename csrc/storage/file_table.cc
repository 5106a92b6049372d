#include "storage/file_table.h"

namespace dafs {
namespace {

constexpr uint32_t kMaxFileNumber = (1U << 30) - 1;

template <typename Files>
const auto& findIn(const Files& files, uint32_t file) {
  const auto found = files.find(file);
  if (found == files.end()) throw Failure(EBADF, "no such open file");
  return found->second;
}

}  // namespace

std::shared_ptr<File> FileTable::at(uint32_t file) const {
  const auto found = onDisk_.find(file);
  if (found != onDisk_.end()) return found->second;
  return inMemory(file);
}

const std::shared_ptr<DiskFile>& FileTable::onDisk(uint32_t file) const {
  return findIn(onDisk_, file);
}

const std::shared_ptr<MemoryFile>& FileTable::inMemory(uint32_t file) const {
  return findIn(inMemory_, file);
}

uint32_t FileTable::nextNumber() {
  do {
    lastFile_ = lastFile_ % kMaxFileNumber + 1;
  } while (onDisk_.contains(lastFile_) || inMemory_.contains(lastFile_));
  return lastFile_;
}

uint32_t FileTable::add(std::shared_ptr<MemoryFile> file) {
  return inMemory_.emplace(nextNumber(), std::move(file)).first->first;
}

uint32_t FileTable::add(std::shared_ptr<DiskFile> file) {
  Inode& inode = inodes_[file->identity()];
  if (inode.descriptors++ == 0) inode.view = std::make_shared<FileView>(pool_);
  file->view = inode.view;
  if (file->isWritable()) {
    if (inode.writers++ == 0) inode.writeLane = WorkerPool::makeLane(1, file->rootLane);
    file->writeLane = inode.writeLane;
  } else {
    // This one is for calls that move the descriptor's position.
    file->writeLane = WorkerPool::makeLane(1, file->rootLane);
  }
  return onDisk_.emplace(nextNumber(), std::move(file)).first->first;
}

void FileTable::report(std::optional<uint32_t> tag, PathResult& result) {
  if (!tag) return;
  const ConstBytes status = result.status ? bytesOf(*result.status) : ConstBytes{};
  payload_.resize(status.size() + result.data.size());
  copyBytes(payload_.data(), status);
  copyBytes(payload_.data() + status.size(), bytesOfText(result.data));
  completions_.push({.id = *tag,
                     .error = result.error,
                     .value = static_cast<uint32_t>(result.depth),
                     .flags = result.file ? add(std::move(result.file)) : 0,
                     .checksum = result.status ? 1U : 0U},
                    payload_);
}

void FileTable::run(std::optional<uint32_t> tag, const std::shared_ptr<WorkerPool::Lane>& lane,
                    std::function<void(PathResult&)> work) {
  const auto result = std::make_shared<PathResult>();
  pool_.submit(
      lane,
      [work = std::move(work), result] {
        try {
          work(*result);
        } catch (const Failure& failure) {
          result->error = failure.error();
        }
      },
      [this, tag, result] { report(tag, *result); });
}

void FileTable::walk(uint32_t tag, Location location, Call call,
                     const std::shared_ptr<WorkerPool::Lane>& lane) {
  const auto chosen = lane ? lane : location.base->rootLane;
  run(tag, chosen, [location = std::move(location), call = std::move(call)](PathResult& result) {
    Walk walk(location);
    result = walk.run([&](PathResult& found) { call(walk, location, found); });
  });
}

void FileTable::walkSoon(uint32_t tag, Location location, Call call) {
  if (location.base->locality() != Locality::kRemote) {
    Walk hurried(location, &walkCache_);
    PathResult result = hurried.run([&](PathResult& found) { call(hurried, location, found); });
    if (result.error != EAGAIN) return report(tag, result);
  }
  walk(tag, std::move(location), std::move(call));
}

void FileTable::close(std::optional<uint32_t> tag, uint32_t file) {
  PathResult closed;
  if (inMemory_.erase(file) > 0) return report(tag, closed);
  std::shared_ptr<DiskFile> open = onDisk(file);
  onDisk_.erase(file);
  const auto inode = inodes_.find(open->identity());
  const bool wasLastWriter = open->isWritable() && --inode->second.writers == 0;
  const bool wasLast = --inode->second.descriptors == 0;
  if (wasLast) inodes_.erase(inode);
  // A mapping keeps its descriptor's right to write, and so would keep a program from being run.
  FileView::Windows windows;
  if (wasLast || wasLastWriter) windows = open->view->release();
  if (windows.empty() && open->closesAtOnce()) return report(tag, closed);
  // If a call still uses the descriptor, it closes when that call lets go.
  const bool isLastUse = open.use_count() == 1;
  const auto lane = open->rootLane;
  run(tag, lane,
      [open = std::move(open), isLastUse,
       windows = std::move(windows)](PathResult& result) mutable {
        windows.clear();
        result.error = isLastUse ? open->close() : 0;
      });
}

}  // namespace dafs
