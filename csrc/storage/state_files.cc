#include "storage/state_files.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>

#include "base/failure.h"

namespace dafs {
namespace {

bool isOnBtrfs(int fd) {
  struct statfs fileSystem {};
  check(fstatfs(fd, &fileSystem), "fstatfs");
  return static_cast<uint32_t>(fileSystem.f_type) == BTRFS_SUPER_MAGIC;
}

uint64_t allocatedBytesOf(int fd, bool countsBeyondEnd) {
  constexpr off_t kStatBlockBytes = 512;
  struct stat status {};
  check(fstat(fd, &status), "fstat");
  const off_t allocated = status.st_blocks * kStatBlockBytes;
  return static_cast<uint64_t>(countsBeyondEnd ? allocated : std::min(allocated, status.st_size));
}

// Btrfs needs new space for each overwrite, unless the file is marked while it is empty.
void disableCopyOnWrite(int fd) {
  int flags = 0;
  check(ioctl(fd, FS_IOC_GETFLAGS, &flags), "FS_IOC_GETFLAGS");
  if ((flags & FS_NOCOW_FL) != 0) return;
  check(ftruncate(fd, 0), "ftruncate");
  flags = (flags | FS_NOCOW_FL) & ~(FS_COMPR_FL | FS_NOCOMP_FL);
  // Btrfs refuses this on a zoned disk, or when its metadata is full. The file still works.
  ioctl(fd, FS_IOC_SETFLAGS, &flags);
}

}  // namespace

uint64_t reserveSpace(int fd, uint64_t bytes, bool mayEmpty) {
  // A full Btrfs refuses a write past the end of a file, even into allocated space.
  const bool keepsSize = !isOnBtrfs(fd);
  if (mayEmpty && !keepsSize) disableCopyOnWrite(fd);
  // On a full disk XFS refuses to allocate even a range that is allocated already.
  const uint64_t allocated = allocatedBytesOf(fd, keepsSize);
  if (allocated >= bytes) return allocated;
  const auto allocate = [&] {
    return fallocate(fd, keepsSize ? FALLOC_FL_KEEP_SIZE : 0, 0, static_cast<off_t>(bytes));
  };
  if (retryOnInterrupt(allocate) == 0) return bytes;
  if (errno == ENOSPC || errno == EDQUOT || errno == EFBIG) return allocatedBytesOf(fd, keepsSize);
  // A file system that cannot reserve space must still work for as long as it has some.
  if (errno != ENOTSUP && errno != ENOSYS) check(-1, "fallocate");
  return bytes;
}

Presence presenceAt(int fd, const std::string& path) {
  struct stat opened {};
  struct stat named {};
  check(fstat(fd, &opened), "fstat");
  const Presence absence = opened.st_nlink == 0 ? Presence::kRemoved : Presence::kMoved;
  if (stat(path.c_str(), &named) == 0) {
    const bool isSame = named.st_dev == opened.st_dev && named.st_ino == opened.st_ino;
    return isSame ? Presence::kInPlace : absence;
  }
  if (errno == ENOENT || errno == ENOTDIR || absence == Presence::kRemoved) return absence;
  // A process that has given up its privileges may be unable to follow the path.
  if (errno != EACCES) check(-1, "stat");
  return Presence::kInPlace;
}

}  // namespace dafs
