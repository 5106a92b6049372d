#include "storage/paths.h"

#include <sys/sysmacros.h>
#include <sys/xattr.h>

#include <array>
#include <climits>

namespace dafs {
namespace {

constexpr int kCreateAttempts = 64;

uint64_t nanosecondsOf(const statx_timestamp& time) {
  return static_cast<uint64_t>(time.tv_sec) * 1'000'000'000 + time.tv_nsec;
}

// The kernel's own handle holds the inode's generation. Birth times are too coarse to tell two
// quickly made files apart, and serve only where there is no such handle.
uint64_t generationOf(int fd, const struct statx& attributes) {
  alignas(file_handle) std::array<unsigned char, sizeof(file_handle) + MAX_HANDLE_SZ> room{};
  auto* handle = static_cast<file_handle*>(static_cast<void*>(room.data()));
  handle->handle_bytes = MAX_HANDLE_SZ;
  int mount = 0;
  if (name_to_handle_at(fd, "", handle, &mount, AT_EMPTY_PATH) < 0) {
    return (attributes.stx_mask & STATX_BTIME) != 0 ? nanosecondsOf(attributes.stx_btime) : 0;
  }
  uint64_t hash = 0xcbf29ce484222325;  // FNV-1a
  for (const unsigned char byte :
       std::span(room).subspan(sizeof(file_handle), handle->handle_bytes)) {
    hash = (hash ^ byte) * 0x100000001b3;
  }
  return hash;
}

FileStatus statusOf(int fd) {
  FileStatus status;
  struct statx& attributes = status.attributes;
  check(statx(fd, "", AT_EMPTY_PATH, STATX_BASIC_STATS | STATX_BTIME, &attributes), "statx");
  status.identity = {makedev(attributes.stx_dev_major, attributes.stx_dev_minor),
                     attributes.stx_ino, generationOf(fd, attributes)};
  return status;
}

uint64_t changeOf(int fd) {
  struct statx attributes {};
  check(statx(fd, "", AT_EMPTY_PATH, STATX_CTIME, &attributes), "statx");
  return nanosecondsOf(attributes.stx_ctime);
}

// Steps through a location's names, holding what it has reached by a descriptor that opens nothing.
class Walk {
 public:
  explicit Walk(const Location& location) : location_(location) {}

  [[nodiscard]] int descriptor() const {
    return reached_ ? reached_.get() : location_.base->descriptor();
  }
  [[nodiscard]] size_t depth() const { return depth_; }

  [[nodiscard]] const char* nextName() const {
    const std::string& name = location_.names.at(depth_);
    if (name.empty() || name == "." || name == ".." || name.find('\0') != std::string::npos) {
      throw Failure(EINVAL, "not a name");
    }
    return name.c_str();
  }

  // Returns an errno value, or zero.
  int tryStep() {
    Descriptor next(openat(descriptor(), nextName(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
    const int error = next ? 0 : errno;
    if (depth_ < location_.anchorDepth && (error == ENOENT || error == ENOTDIR)) return ESTALE;
    if (error != 0) return error;
    if (depth_ + 1 == location_.anchorDepth && statusOf(next.get()).identity != location_.anchor) {
      return ESTALE;
    }
    reached_ = std::move(next);
    depth_++;
    return 0;
  }

  void stepTo(size_t depth) {
    while (depth_ < depth) {
      if (const int error = tryStep()) throw Failure(error, "openat");
    }
  }

 private:
  const Location& location_;
  Descriptor reached_;
  size_t depth_ = 0;
};

// Runs `action`, and describes where the walk had got to, whether or not it failed.
template <typename Action>
PathResult along(const Location& location, Action action) {
  Walk walk(location);
  PathResult result;
  try {
    action(walk, result);
  } catch (const Failure& failure) {
    result.error = failure.error();
  }
  try {
    if (!result.status) result.status = statusOf(walk.descriptor());
  } catch (const Failure& failure) {
    if (result.error == 0) result.error = failure.error();
  }
  result.depth = result.file ? location.names.size() : walk.depth();
  return result;
}

int accessOf(uint32_t flags) {
  if ((flags & kOpenWrite) == 0) return O_RDONLY | O_CLOEXEC;
  return ((flags & kOpenRead) == 0 ? O_WRONLY : O_RDWR) | O_CLOEXEC;
}

// Looks before it opens: merely opening a FIFO or a device can block, or do something.
Descriptor reopenRegular(int reached, uint32_t flags) {
  struct stat status {};
  check(fstat(reached, &status), "fstat");
  if (S_ISDIR(status.st_mode)) throw Failure(EISDIR, "open");
  if (S_ISLNK(status.st_mode)) throw Failure(ELOOP, "open");
  if (!S_ISREG(status.st_mode)) throw Failure(ENXIO, "open");
  const std::string self = "/proc/self/fd/" + std::to_string(reached);
  const int truncate = (flags & kOpenTruncate) != 0 ? O_TRUNC : 0;
  return Descriptor(check(open(self.c_str(), accessOf(flags) | truncate), "open"));
}

// The client has applied its own umask to `mode`, so the server's is undone. A default ACL on the
// directory takes the place of any umask, and is left to rule.
void undoUmask(int file, mode_t mode) {
  struct stat status {};
  if (fstat(file, &status) < 0 || (status.st_mode & ALLPERMS) == mode) return;
  if (fgetxattr(file, "system.posix_acl_access", nullptr, 0) < 0) fchmod(file, mode);
}

Descriptor openOrCreate(Walk& walk, uint32_t flags, mode_t mode, FileStatus& changes) {
  for (int attempt = 0; attempt < kCreateAttempts; attempt++) {
    changes.changeAfter = changes.changeBefore = changeOf(walk.descriptor());
    if ((flags & kOpenExclusive) == 0) {
      const int error = walk.tryStep();
      if (error == 0) return reopenRegular(walk.descriptor(), flags);
      if (error != ENOENT || (flags & kOpenCreate) == 0) throw Failure(error, "openat");
    }
    Descriptor file(
        openat(walk.descriptor(), walk.nextName(), accessOf(flags) | O_CREAT | O_EXCL, mode));
    if (file) {
      undoUmask(file.get(), mode);
      changes.changeAfter = changeOf(walk.descriptor());
      return file;
    }
    if (errno != EEXIST || (flags & kOpenExclusive) != 0) check(-1, "openat");
  }
  throw Failure(EAGAIN, "the file keeps appearing and disappearing");
}

}  // namespace

PathResult openRoot(const std::string& path) {
  PathResult result;
  try {
    Descriptor root(check(open(path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC), "open"));
    result.status = statusOf(root.get());
    result.file = std::make_shared<File>(std::move(root));
  } catch (const Failure& failure) {
    result.error = failure.error();
  }
  return result;
}

PathResult lookUp(const Location& location) {
  return along(location,
               [&](Walk& walk, PathResult& /*result*/) { walk.stepTo(location.names.size()); });
}

PathResult readLink(const Location& location) {
  return along(location, [&](Walk& walk, PathResult& result) {
    walk.stepTo(location.names.size());
    std::array<char, PATH_MAX> target{};
    const ssize_t length = readlinkat(walk.descriptor(), "", target.data(), target.size());
    if (length < 0) throw Failure(errno == ENOENT ? EINVAL : errno, "readlinkat");
    result.linkTarget.assign(target.data(), static_cast<size_t>(length));
  });
}

PathResult openFile(const Location& location, uint32_t flags, mode_t mode) {
  return along(location, [&](Walk& walk, PathResult& result) {
    FileStatus changes;
    Descriptor file;
    if (location.names.empty()) {
      file = reopenRegular(walk.descriptor(), flags);
    } else {
      walk.stepTo(location.names.size() - 1);
      file = openOrCreate(walk, flags, mode, changes);
    }
    result.status = statusOf(file.get());
    result.status->changeBefore = changes.changeBefore;
    result.status->changeAfter = changes.changeAfter;
    result.file = std::make_shared<File>(std::move(file));
  });
}

}  // namespace dafs
