#include "storage/file.h"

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

size_t lengthOf(Parts parts) {
  size_t length = 0;
  for (const iovec& part : parts) length += part.iov_len;
  return length;
}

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

File::File(Descriptor descriptor)
    : descriptor_(std::move(descriptor)),
      writeLane_(WorkerPool::makeLane(1)),
      readLane_(WorkerPool::makeLane(kReadLaneWidth)) {
  struct statfs fileSystem {};
  if (fstatfs(descriptor_.get(), &fileSystem) < 0) return;
  switch (static_cast<uint32_t>(fileSystem.f_type)) {
    case TMPFS_MAGIC:
    case RAMFS_MAGIC:
      cachedReads_ = CachedReads::kAlways;
      break;
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
    case BTRFS_SUPER_MAGIC:
    case F2FS_SUPER_MAGIC:
      cachedReads_ = CachedReads::kNoWait;
      break;
    default:
      break;
  }
}

// The size is asked for again only when a read reaches the last known one. At worst a read that
// ends just where another process cut the file does not say so, and the next one does.
bool File::endsBy(uint64_t position) {
  if (position < lastKnownSize_.load(std::memory_order_relaxed)) return false;
  struct stat status {};
  if (fstat(descriptor(), &status) < 0) return false;
  lastKnownSize_.store(static_cast<uint64_t>(status.st_size), std::memory_order_relaxed);
  return position >= static_cast<uint64_t>(status.st_size);
}

std::optional<IoResult> File::readCached(Parts into, uint64_t position) {
  if (cachedReads_ == CachedReads::kNever) return std::nullopt;
  const ssize_t count =
      preadv2(descriptor(), into.data(), static_cast<int>(into.size()),
              static_cast<off_t>(position), cachedReads_ == CachedReads::kNoWait ? RWF_NOWAIT : 0);
  if (count < 0) return std::nullopt;  // if it is a real error, read() will meet it too
  const auto bytes = static_cast<size_t>(count);
  if (bytes == lengthOf(into)) return IoResult{0, bytes, endsBy(position + bytes)};
  // Short: either the file ends here, or the next page is not cached.
  lastKnownSize_.store(0, std::memory_order_relaxed);
  if (!endsBy(position + bytes)) return std::nullopt;
  return IoResult{0, bytes, true};
}

IoResult File::read(Parts into, uint64_t position) {
  IoResult result = transferAll(into, position, [this](const iovec* parts, int count, off_t at) {
    return preadv(descriptor(), parts, count, at);
  });
  if (result.error != 0) return {result.bytes > 0 ? 0 : result.error, result.bytes, false};
  result.endOfFile = result.bytes < lengthOf(into) || endsBy(position + result.bytes);
  return result;
}

IoResult File::write(Parts from, uint64_t position) const {
  const IoResult result =
      transferAll(from, position, [this](const iovec* parts, int count, off_t at) {
        return pwritev(descriptor(), parts, count, at);
      });
  if (result.bytes == 0) return {result.error == 0 && lengthOf(from) > 0 ? EIO : result.error};
  return {0, result.bytes};
}

int File::sync() const { return fsync(descriptor()) < 0 ? errno : 0; }

int File::close() { return ::close(descriptor_.release()) < 0 && errno != EINTR ? errno : 0; }

bool File::isCached(uint64_t position, size_t length) {
  if (cachedReads_ == CachedReads::kNever || endsBy(position + length)) return false;
  return cachedReads_ == CachedReads::kAlways ||
         (residencyIsVisible() && isResident(position, length));
}

// To a process that may not write a file, mincore claims that every page is resident, even one
// far beyond the end.
bool File::residencyIsVisible() {
  if (!residencyIsVisible_) {
    residencyIsVisible_ = !isResident(lastKnownSize_.load() + 1024 * kMiB, 1);
  }
  return *residencyIsVisible_;
}

// mincore and not cachestat, which also counts pages that are still on their way from the disk.
// The mapping is never touched, so it can neither fault nor raise SIGBUS.
bool File::isResident(uint64_t position, size_t length) const {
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
