#include "storage/attributes.h"

#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/xattr.h>

#include <algorithm>
#include <climits>

namespace dafs {
namespace {

constexpr size_t kMaxExtendedBytes = 64 * kKiB;  // of a value, and of the list of names

template <typename Call>
void fill(std::string& data, size_t room, Call call) {
  std::string filled(room, '\0');
  filled.resize(static_cast<size_t>(check(call(filled.data(), room), "cannot read an attribute")));
  data = std::move(filled);
}

// Before Linux 5.8 the kernel answers only for the real user. The mode must do then, without ACLs.
bool isAllowed(Walk& walk, int wanted) {
  constexpr long kAccessAt2 = 439;
  const std::string self = walk.self();
  const Account* account = ActingAs::current();
  const long answer = account == nullptr
                          ? faccessat(AT_FDCWD, self.c_str(), wanted, AT_EACCESS)
                          : syscall(kAccessAt2, AT_FDCWD, self.c_str(), wanted, AT_EACCESS);
  if (answer == 0) return true;
  if (errno == EACCES || errno == EPERM || errno == EROFS || errno == ETXTBSY) return false;
  if (errno != ENOSYS || account == nullptr) check(-1, "faccessat");
  return (modeBitsFor(*account, walk.status().attributes) & wanted) != 0;
}

}  // namespace

// The owner comes before the mode, whose set-id bits it clears, and the size before the times.
void setAttributes(Walk& walk, const AttributeChanges& changes, PathResult& result) {
  constexpr uint32_t kSame = AttributeChanges::kSame;
  const std::string self = walk.self();
  if (changes.owner != kSame || changes.group != kSame) {
    check(fchownat(walk.descriptor(), "", changes.owner, changes.group, AT_EMPTY_PATH), "chown");
  }
  if (changes.mode != kSame) {
    if (S_ISLNK(walk.status().attributes.stx_mode)) throw Failure(ENOTSUP, "chmod");
    check(chmod(self.c_str(), changes.mode & ALLPERMS), "chmod");
  }
  if (changes.changesSize != 0) {
    check(ftruncate(walk.descriptor(), static_cast<off_t>(changes.size)), "ftruncate");
    walk.noteChanged();
  }
  if (changes.times[0].tv_nsec != UTIME_OMIT || changes.times[1].tv_nsec != UTIME_OMIT) {
    check(utimensat(AT_FDCWD, self.c_str(), changes.times.data(), 0), "utimensat");
  }
  walk.noteChanged();
  result.status = statusOf(walk.descriptor());
}

void allocate(Walk& walk, uint64_t position, uint64_t length, bool keepsSize) {
  const auto reserve = [&] {
    return fallocate(walk.descriptor(), keepsSize ? FALLOC_FL_KEEP_SIZE : 0,
                     static_cast<off_t>(position), static_cast<off_t>(length));
  };
  check(retryOnInterrupt(reserve), "fallocate");
  walk.noteChanged();
}

void readLink(Walk& walk, PathResult& result) {
  if (!S_ISLNK(walk.status().attributes.stx_mode)) throw Failure(EINVAL, "readlinkat");
  fill(result.data, PATH_MAX,
       [&](char* into, size_t room) { return readlinkat(walk.descriptor(), "", into, room); });
}

void checkAccess(Walk& walk, PathResult& result) {
  uint32_t allowed = 0;
  for (const int wanted : {R_OK, W_OK, X_OK}) {
    if (isAllowed(walk, wanted)) allowed |= static_cast<uint32_t>(wanted);
  }
  result.add(allowed);
}

void describeFileSystem(Walk& walk, PathResult& result) {
  struct statvfs figures {};
  check(fstatvfs(walk.descriptor(), &figures), "statvfs");
  const uint64_t unit = figures.f_frsize;
  result.add(std::array<uint64_t, 7>{figures.f_blocks * unit, figures.f_bfree * unit,
                                     figures.f_bavail * unit, figures.f_files, figures.f_ffree,
                                     figures.f_favail, figures.f_namemax});
}

void getExtended(Walk& walk, const std::string& name, PathResult& result) {
  fill(result.data, kMaxExtendedBytes, [&](char* into, size_t room) {
    return getxattr(walk.self().c_str(), name.c_str(), into, room);
  });
}

void listExtended(Walk& walk, PathResult& result) {
  fill(result.data, kMaxExtendedBytes,
       [&](char* into, size_t room) { return listxattr(walk.self().c_str(), into, room); });
}

void setExtended(Walk& walk, const std::string& name, const std::string& value) {
  check(setxattr(walk.self().c_str(), name.c_str(), value.data(), value.size(), 0), "setxattr");
  walk.noteChanged();
}

void removeExtended(Walk& walk, const std::string& name) {
  check(removexattr(walk.self().c_str(), name.c_str()), "removexattr");
  walk.noteChanged();
}

}  // namespace dafs
