#include "storage/disk_file.h"

#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>
#include <vector>

namespace dafs {
namespace {

constexpr size_t kReadLaneWidth = 16;
constexpr size_t kSmallestPageBytes = 4 * kKiB;
// The kernel cuts one request to read ahead down to its window, which is seldom less than this.
constexpr uint64_t kReadAheadBytes = 128 * kKiB;

// Repeats a vectored call until all is moved, it moves nothing, or it fails.
template <typename Call>
IoResult transferAll(Parts parts, uint64_t position, Call call) {
  std::vector<iovec> left(parts.begin(), parts.end());
  const size_t length = lengthOf(parts);
  IoResult result;
  for (size_t first = 0; result.bytes < length;) {
    const ssize_t count = retryOnInterrupt([&] {
      return call(&left[first], static_cast<int>(left.size() - first),
                  static_cast<off_t>(position + result.bytes));
    });
    if (count < 0) result.error = errno;
    if (count <= 0) break;
    auto moved = static_cast<size_t>(count);
    result.bytes += moved;
    while (first < left.size() && moved >= left[first].iov_len) moved -= left[first++].iov_len;
    if (moved > 0) {
      left[first] = {static_cast<std::byte*>(left[first].iov_base) + moved,
                     left[first].iov_len - moved};
    }
  }
  return result;
}

}  // namespace

Locality localityOf(int fd) {
  struct statfs fileSystem {};
  if (fstatfs(fd, &fileSystem) < 0) return Locality::kRemote;
  switch (static_cast<uint32_t>(fileSystem.f_type)) {
    case TMPFS_MAGIC:
    case RAMFS_MAGIC:
      return Locality::kMemory;
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
    case BTRFS_SUPER_MAGIC:
    case F2FS_SUPER_MAGIC:
      return Locality::kLocal;
    default:
      return Locality::kRemote;
  }
}

DataExtent findData(int fd, uint64_t position) {
  const off_t start = lseek(fd, static_cast<off_t>(position), SEEK_DATA);
  const off_t end = start < 0 ? start : lseek(fd, start, SEEK_HOLE);
  if (end < 0 && errno == ENXIO) return {position, position};
  check(end, "cannot look for holes");
  return {static_cast<uint64_t>(start), static_cast<uint64_t>(end)};
}

DiskFile::DiskFile(Descriptor descriptor, const Identity& identity, Locality locality,
                   bool isWritable, std::shared_ptr<WorkerPool::Lane> root)
    : rootLane(std::move(root)),
      descriptor_(std::move(descriptor)),
      identity_(identity),
      locality_(locality),
      isWritable_(isWritable) {
  readLane = WorkerPool::makeLane(kReadLaneWidth, rootLane);
}

std::optional<uint64_t> DiskFile::freshSize() {
  struct stat status {};
  if (fstat(descriptor(), &status) < 0) return std::nullopt;
  lastKnownSize_.store(static_cast<uint64_t>(status.st_size), std::memory_order_relaxed);
  return status.st_size;
}

// The size is asked for again only when a read reaches the last known one. At worst a read that
// ends just where another process cut the file does not say so, and the next one does.
bool DiskFile::endsBy(uint64_t position) {
  if (position < lastKnownSize_.load(std::memory_order_relaxed)) return false;
  return position >= freshSize().value_or(UINT64_MAX);
}

std::optional<IoResult> DiskFile::readCached(Parts into, uint64_t position) {
  if (locality_ == Locality::kRemote) return std::nullopt;
  const uint64_t end = position + lengthOf(into);
  if (view && end <= lastKnownSize_.load(std::memory_order_relaxed) &&
      view->copy(*this, into, position)) {
    return IoResult{0, end - position, endsBy(end)};
  }
  const ssize_t count =
      preadv2(descriptor(), into.data(), static_cast<int>(into.size()),
              static_cast<off_t>(position), locality_ == Locality::kLocal ? RWF_NOWAIT : 0);
  if (count < 0) return std::nullopt;  // if it is a real error, read() will meet it too
  const auto bytes = static_cast<size_t>(count);
  if (bytes == lengthOf(into)) return IoResult{0, bytes, endsBy(position + bytes)};
  // Short: either the file ends here, or the next page is not cached.
  lastKnownSize_.store(0, std::memory_order_relaxed);
  if (!endsBy(position + bytes)) return std::nullopt;
  return IoResult{0, bytes, true};
}

// On a disk even a write with RWF_NOWAIT waits while the file system is frozen. A write for another
// account needs that account's credentials, which the polling thread must not take on.
std::optional<IoResult> DiskFile::writeCached(Parts from, uint64_t position) {
  if (locality_ != Locality::kMemory || opener) return std::nullopt;
  const ssize_t count = pwritev(descriptor(), from.data(), static_cast<int>(from.size()),
                                static_cast<off_t>(position));
  // If there is a real error, write() will meet it too.
  if (count < 0 || static_cast<size_t>(count) < lengthOf(from)) return std::nullopt;
  return IoResult{0, static_cast<size_t>(count)};
}

IoResult DiskFile::read(Parts into, uint64_t position) {
  IoResult result = transferAll(into, position, [this](const iovec* parts, int count, off_t at) {
    return preadv(descriptor(), parts, count, at);
  });
  if (result.error != 0) return {result.bytes > 0 ? 0 : result.error, result.bytes, false};
  result.endOfFile = result.bytes < lengthOf(into) || endsBy(position + result.bytes);
  return result;
}

IoResult DiskFile::write(Parts from, uint64_t position) try {
  const ActingAs writer(opener.get());
  const IoResult result =
      transferAll(from, position, [this](const iovec* parts, int count, off_t at) {
        return pwritev(descriptor(), parts, count, at);
      });
  if (result.bytes == 0) return {result.error == 0 && lengthOf(from) > 0 ? EIO : result.error};
  return {0, result.bytes};
} catch (const Failure& failure) {
  return {failure.error()};
}

// One call, so that the kernel makes it atomic also against writers outside this server.
IoResult DiskFile::append(Parts from) try {
  const ActingAs writer(opener.get());
  const size_t length = lengthOf(from);
  const ssize_t count = retryOnInterrupt([&] {
    return pwritev2(descriptor(), from.data(), static_cast<int>(from.size()), -1, RWF_APPEND);
  });
  if (count < 0) return {errno};
  const off_t end = lseek(descriptor(), 0, count > 0 ? SEEK_CUR : SEEK_END);
  if (end < 0) return {count > 0 ? kInDoubt : errno};
  if (static_cast<size_t>(count) == length) {
    return {0, length, false, static_cast<uint64_t>(end - count)};
  }
  // Reserving the rest fails for the reason that the write stopped for, and writes nothing.
  const off_t rest = static_cast<off_t>(length) - count;
  const int refusal = fallocate(descriptor(), FALLOC_FL_KEEP_SIZE, end, rest) < 0 ? errno : 0;
  if (lseek(descriptor(), 0, SEEK_END) != end || ftruncate(descriptor(), end - count) < 0) {
    return {kInDoubt};  // somebody else has written behind it, or the disk fails
  }
  return {refusal == EDQUOT || refusal == EFBIG ? refusal : ENOSPC};
} catch (const Failure& failure) {
  return {failure.error()};
}

int DiskFile::advise(uint64_t position, uint64_t length, int advice) const {
  const auto adviseOn = [&](uint64_t start, uint64_t bytes) {
    return posix_fadvise(descriptor(), static_cast<off_t>(start), static_cast<off_t>(bytes),
                         advice);
  };
  if (advice == POSIX_FADV_DONTNEED) {
    // Only clean pages are dropped. Without WAIT flags this leaves write errors for fsync to see.
    sync_file_range(descriptor(), static_cast<off_t>(position), static_cast<off_t>(length),
                    SYNC_FILE_RANGE_WRITE);
  }
  if (advice != POSIX_FADV_WILLNEED) return adviseOn(position, length);
  struct stat status {};
  if (fstat(descriptor(), &status) < 0) return errno;
  const auto size = static_cast<uint64_t>(status.st_size);
  // More than a quarter of the memory would only push out what was read first.
  const uint64_t most = static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES)) * pageBytes() / 4;
  const uint64_t end = std::min(size, position + std::min(length == 0 ? size : length, most));
  for (uint64_t at = position; at < end; at += kReadAheadBytes) {
    if (const int error = adviseOn(at, std::min(kReadAheadBytes, end - at))) return error;
  }
  return 0;
}

bool DiskFile::closesAtOnce() const {
  struct stat status {};
  return !isWritable_ && locality_ != Locality::kRemote && fstat(descriptor(), &status) == 0 &&
         status.st_nlink > 0;
}

int DiskFile::sync() const { return fsync(descriptor()) < 0 ? errno : 0; }

int DiskFile::close() { return ::close(descriptor_.release()) < 0 && errno != EINTR ? errno : 0; }

uint64_t DiskFile::version() const {
  struct stat status {};
  if (locality_ == Locality::kRemote || fstat(descriptor(), &status) < 0) return 0;
  // The size counts too, since a truncation sets it before it sets the time.
  const auto changedNs = static_cast<uint64_t>(status.st_ctim.tv_sec) * 1'000'000'000 +
                         static_cast<uint64_t>(status.st_ctim.tv_nsec);
  return changedNs * 0x9e3779b97f4a7c15 + static_cast<uint64_t>(status.st_size);
}

bool DiskFile::isCached(uint64_t position, size_t length) {
  if (locality_ == Locality::kRemote || endsBy(position + length)) return false;
  return locality_ == Locality::kMemory || (showsResidency() && isResident(position, length));
}

// To a process that may not write a file, mincore claims that every page is resident, even one
// far beyond the end.
bool DiskFile::showsResidency() {
  if (!showsResidency_) {
    showsResidency_ = !isResident(lastKnownSize_.load() + 1024 * kMiB, 1);
  }
  return *showsResidency_;
}

// mincore and not cachestat, which also counts pages that are still on their way from the disk.
// The mapping is never touched, so it can neither fault nor raise SIGBUS.
bool DiskFile::isResident(uint64_t position, size_t length) const {
  const size_t skipped = position % pageBytes();
  const size_t span = roundUp(skipped + length, pageBytes());
  std::array<unsigned char, kMaxTransferBytes / kSmallestPageBytes + 1> pages{};
  const auto states = std::span(pages).first(span / pageBytes());
  void* window = mmap(nullptr, span, PROT_NONE, MAP_SHARED, descriptor(),
                      static_cast<off_t>(position - skipped));
  if (window == MAP_FAILED) return false;
  const bool known = mincore(window, span, states.data()) == 0;
  munmap(window, span);
  return known &&
         std::all_of(states.begin(), states.end(), [](auto state) { return (state & 1) != 0; });
}

}  // namespace dafs
