#include "storage/opening.h"

#include <sys/xattr.h>

namespace dafs {
namespace {

constexpr int kCreateAttempts = 64;
constexpr size_t kThreadsPerRoot = 64;

int accessOf(uint32_t flags) {
  if ((flags & kOpenWrite) == 0) return O_RDONLY | O_CLOEXEC;
  return ((flags & kOpenRead) == 0 ? O_WRONLY : O_RDWR) | O_CLOEXEC;
}

// Whom to act as where the file's owner is to have its way: the server for the owner, and the
// caller for anybody else.
const Account* serverIfOwner(const FileStatus& file) {
  const Account* caller = ActingAs::current();
  return caller != nullptr && caller->user == file.attributes.stx_uid ? nullptr : caller;
}

// Looks before it opens: merely opening a FIFO or a device can block, or do something.
void reopen(Walk& walk, uint32_t flags, PathResult& result) {
  const mode_t mode = walk.status().attributes.stx_mode;
  if (S_ISLNK(mode)) throw Failure(ELOOP, "open");
  if ((flags & kOpenDirectory) != 0) {
    if (!S_ISDIR(mode)) throw Failure(ENOTDIR, "open");
  } else if (!S_ISREG(mode)) {
    throw Failure(S_ISDIR(mode) ? EISDIR : ENXIO, "open");
  }
  // O_NONBLOCK: another process's lease on the file would be waited for.
  const int extra =
      ((flags & kOpenTruncate) != 0 ? O_TRUNC : 0) | (walk.isInHurry() ? O_NONBLOCK : 0);
  const int how = accessOf(flags) | extra;
  if (!walk.mayProceed(R_OK)) throw Failure(EAGAIN, "open");
  int opened = open(walk.self().c_str(), how);
  // A non-blocking walk uses the server's credentials, and the caller may be allowed more.
  if (opened < 0 && errno == EACCES && walk.isInHurry()) throw Failure(EAGAIN, "open");
  // As the caller first: on a mount of NFS or FUSE, root may do less than the owner.
  if (opened < 0 && errno == EACCES && (flags & kOpenAsOwner) != 0) {
    const ActingAs opener(serverIfOwner(walk.status()));
    opened = check(open(walk.self().c_str(), how), "open");
  }
  Descriptor file(check(opened, "open"));
  if ((flags & kOpenTruncate) != 0) walk.noteChanged();
  // On overlayfs an open for writing copies the file up, which can make it another inode.
  const bool mayDiffer = (flags & (kOpenTruncate | kOpenWrite)) != 0;
  result.status = mayDiffer ? statusOf(file.get()) : walk.status();
  result.file = walk.adopt(std::move(file), result.status->identity, (flags & kOpenWrite) != 0);
}

// False if the name is taken.
bool tryCreate(Walk& walk, const char* name, int how, mode_t mode, PathResult& result) {
  Descriptor file(openat(walk.descriptor(), name, how, mode));
  if (!file && errno == EEXIST) return false;
  check(file.get(), "openat");
  if ((how & O_CREAT) != 0) walk.noteChanged();
  undoUmask("/proc/self/fd/" + std::to_string(file.get()), statusOf(file.get()), mode);
  result.status = statusOf(file.get());
  result.file = walk.adopt(std::move(file), result.status->identity, true);
  return true;
}

DirectoryChange openOrCreate(Walk& walk, uint32_t flags, mode_t mode, PathResult& result) {
  const char* name = walk.stepToParent();
  for (int attempt = 0; attempt < kCreateAttempts; attempt++) {
    const uint64_t before = changeOf(walk.descriptor());
    const int error = (flags & kOpenExclusive) != 0 ? ENOENT : walk.tryStep();
    if (error == 0) {
      reopen(walk, flags, result);
      return {before, before};
    }
    if (error != ENOENT) throw Failure(error, "openat");
    if (tryCreate(walk, name, accessOf(flags) | O_CREAT | O_EXCL, mode, result)) {
      return {before, changeOf(walk.descriptor()), 1};
    }
    if ((flags & kOpenExclusive) != 0) throw Failure(EEXIST, "openat");
  }
  throw Failure(EAGAIN, "the file keeps appearing and disappearing");
}

}  // namespace

void undoUmask(const std::string& path, const FileStatus& made, mode_t mode) {
  const mode_t actual = made.attributes.stx_mode;
  if ((actual & ACCESSPERMS) == (mode & ACCESSPERMS)) return;
  for (const char* list : {"system.posix_acl_access", "system.posix_acl_default"}) {
    if (getxattr(path.c_str(), list, nullptr, 0) >= 0) return;
    // Without the answer, a chmod could give away what a default ACL withholds.
    if (errno != ENODATA && errno != ENOTSUP) check(-1, "getxattr");
  }
  // A chmod from outside the group would cost a new directory the set-group-id bit of its parent.
  const bool keepsGroupBit = (actual & S_ISGID) != 0 && S_ISDIR(actual);
  const ActingAs changer(keepsGroupBit ? serverIfOwner(made) : ActingAs::current());
  if (chmod(path.c_str(), (actual & (S_ISUID | S_ISGID | S_ISVTX)) | (mode & ACCESSPERMS)) == 0)
    return;
  // Some file systems, such as FAT, keep no modes or give new files another owner.
  if (errno != EPERM && errno != ENOTSUP && errno != ENOSYS) check(-1, "chmod");
}

PathResult openRoot(const std::string& path) {
  PathResult result;
  try {
    Descriptor root(check(open(path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC), "open"));
    const Locality locality = localityOf(root.get());
    result.status = statusOf(root.get());
    result.add(uniqueMountOf(root.get()));
    result.add(uint32_t{hasKernelHandle(root.get()) ? 1U : 0U});
    result.file = std::make_shared<DiskFile>(std::move(root), result.status->identity, locality,
                                             false, WorkerPool::makeLane(kThreadsPerRoot));
  } catch (const Failure& failure) {
    result.error = failure.error();
  }
  return result;
}

void openFile(Walk& walk, const Location& location, uint32_t flags, mode_t mode,
              PathResult& result) {
  DirectoryChange change;
  if ((flags & kOpenUnlinked) != 0) {
    walk.stepToEnd();
    tryCreate(walk, ".", O_TMPFILE | O_RDWR | O_CLOEXEC, mode, result);
    change.madeSomething = 1;
  } else if ((flags & kOpenCreate) != 0 && location.names.size() > location.anchorDepth) {
    change = openOrCreate(walk, flags, mode, result);
  } else {
    walk.stepToEnd();
    reopen(walk, flags, result);
  }
  if (result.file) result.file->opener = location.account;
  result.add(change);
}

}  // namespace dafs
