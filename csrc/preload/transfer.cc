#include "preload/transfer.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "preload/hints.h"
#include "preload/lane.h"
#include "preload/mounts.h"

namespace dafs::preload {
namespace {

// The kernel cuts a longer call short.
constexpr size_t kMaxCallBytes = 0x7ffff000;
constexpr int kSizeAttempts = 8;

// With AT_STATX_DONT_SYNC it is what the kernel has, and costs no request to the mount.
bool describe(int fd, int flags, struct statx& status) {
  constexpr unsigned kWanted = STATX_TYPE | STATX_MODE | STATX_INO | STATX_SIZE;
  return statx(fd, "", AT_EMPTY_PATH | flags, kWanted, &status) == 0;
}

// 0 where the kernel has something to say about them.
size_t bytesIn(std::span<const iovec> parts) {
  size_t bytes = 0;
  for (const iovec& part : parts) {
    if (!fitsWithin(bytes, part.iov_len, kMaxCallBytes)) return 0;
    if (part.iov_base == nullptr && part.iov_len > 0) return 0;
    bytes += part.iov_len;
  }
  return bytes;
}

// It is the kernel that enforces this limit.
bool hasSizeLimit() {
  rlimit limit{};
  return getrlimit(RLIMIT_FSIZE, &limit) < 0 || limit.rlim_cur != RLIM_INFINITY;
}

// Appends and syncs are the mount's, and so is taking away set-id bits. Any process that shares the
// descriptor can change its flags.
bool isPlainWrite(int fd, const struct statx& status) {
  const int flags = fcntl(fd, F_GETFL);
  return flags >= 0 && (flags & O_ACCMODE) != O_RDONLY && (flags & (O_APPEND | O_DSYNC)) == 0 &&
         (status.stx_mode & (S_ISUID | S_ISGID)) == 0 && !hasSizeLimit();
}

// One call. The offset stays the kernel's, so that all who share the descriptor agree on it, with
// or without the library. Bytes are claimed by moving it past them, which is atomic.
class Call {
 public:
  Call(Inside& inside, Lane& lane, Lane::Way& way, int fd, Direction direction,
       std::span<const iovec> parts, uint64_t size)
      : inside_(inside),
        lane_(lane),
        way_(way),
        fd_(fd),
        direction_(direction),
        parts_(parts),
        size_(size) {}

  std::optional<ssize_t> at(off_t position, size_t bytes) {
    const auto start = static_cast<uint64_t>(position);
    const Lane::Outcome outcome = lane_.move(fd_, way_, direction_, start, {parts_, bytes});
    if (outcome.error != 0) return fail(outcome.error);
    if (!outcome.bytes) return std::nullopt;
    if (direction_ == Direction::kWrite && start + bytes > size_) showSize(start + bytes);
    return static_cast<ssize_t>(*outcome.bytes);
  }

  // It reads first, so that the offset never passes the end of the file.
  std::optional<ssize_t> readOn(size_t bytes) {
    const off_t position = lseek(fd_, 0, SEEK_CUR);
    const std::optional<ssize_t> count = position < 0 ? std::nullopt : at(position, bytes);
    if (count.value_or(0) <= 0) return count;
    const off_t end = lseek(fd_, *count, SEEK_CUR);
    if (end < 0) return std::nullopt;
    return end == position + *count ? *count
                                    : moveClaimed(end - *count, static_cast<size_t>(*count));
  }

  std::optional<ssize_t> writeOn(size_t bytes) {
    const off_t end = lseek(fd_, static_cast<off_t>(bytes), SEEK_CUR);
    if (end < 0) return std::nullopt;
    return moveClaimed(end - static_cast<off_t>(bytes), bytes);
  }

 private:
  ssize_t fail(int error) {
    inside_.failWith(error);
    return -1;
  }

  ssize_t moveClaimed(off_t position, size_t bytes) {
    const std::optional<ssize_t> direct = at(position, bytes);
    const ssize_t count = direct ? *direct : throughMount(position, {parts_, bytes});
    const off_t unused = static_cast<off_t>(bytes) - std::max<ssize_t>(count, 0);
    // This gives back bytes that were claimed above. It fails only if another holder of the
    // descriptor has moved the offset since, and then that offset stands.
    if (unused > 0) lseek(fd_, -unused, SEEK_CUR);
    return count;
  }

  ssize_t throughMount(off_t position, Parts parts) {
    ssize_t total = 0;
    for (Bytes part; !(part = parts.next(kMaxCallBytes)).empty();) {
      const ssize_t count = direction_ == Direction::kRead
                                ? pread(fd_, part.data(), part.size(), position + total)
                                : pwrite(fd_, part.data(), part.size(), position + total);
      if (count < 0) return total > 0 ? total : fail(errno);
      total += count;
      if (static_cast<size_t>(count) < part.size()) break;
    }
    return total;
  }

  // A mapping and sendfile go by the size that the kernel has, without asking. It passes over an
  // answer that another has overtaken.
  void showSize(uint64_t size) const {
    struct statx status {};
    for (int attempt = 0; attempt < kSizeAttempts && status.stx_size < size; attempt++) {
      // The data has been written. If this fails, the kernel learns the size at the next stat(2).
      if (!describe(fd_, AT_STATX_FORCE_SYNC, status)) return;
      describe(fd_, AT_STATX_DONT_SYNC, status);
    }
  }

  Inside& inside_;
  Lane& lane_;
  Lane::Way& way_;
  int fd_;
  Direction direction_;
  std::span<const iovec> parts_;
  uint64_t size_;
};

Lane::Way* findWay(Turn& turn, int fd, const struct statx& status, Direction direction) {
  try {
    return turn ? turn.lane().wayFor(fd, status, direction) : nullptr;
  } catch (const std::bad_alloc&) {
    // The call then goes through the mount.
    return nullptr;
  }
}

}  // namespace

std::optional<ssize_t> transfer(Direction direction, int fd, std::span<const iovec> parts,
                                std::optional<off_t> position) noexcept {
  Process* own = Inside::isAlready() ? nullptr : process();
  if (own == nullptr) return std::nullopt;
  Inside inside;
  // Each time, because a descriptor can be closed in ways that we do not see.
  struct statx status {};
  if (!describe(fd, AT_STATX_DONT_SYNC, status)) return std::nullopt;
  if (!isOnMount(*own, fd, status)) {
    noteLocal(fd);
    return std::nullopt;
  }
  const size_t bytes = bytesIn(parts);
  const bool isWrite = direction == Direction::kWrite;
  if (bytes == 0 || position.value_or(0) < 0 || (isWrite && !isPlainWrite(fd, status))) {
    return std::nullopt;
  }
  Turn turn(*own);
  Lane::Way* way = findWay(turn, fd, status, direction);
  if (way == nullptr) return std::nullopt;
  Call call(inside, turn.lane(), *way, fd, direction, parts, status.stx_size);
  if (position) return call.at(*position, bytes);
  return isWrite ? call.writeOn(bytes) : call.readOn(bytes);
}

}  // namespace dafs::preload
