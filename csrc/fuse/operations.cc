#include "fuse/operations.h"

#include <sys/file.h>
#include <sys/sysmacros.h>

#include <algorithm>

namespace dafs::fuse {
namespace {

using enum Operation;
using File = fuse_file_info*;

constexpr uint64_t kMostForJavaScript = (uint64_t{1} << 53) - 1;

uint64_t clamped(off_t number) {
  return std::min(static_cast<uint64_t>(number), kMostForJavaScript);
}

Receiver& receiverOf(fuse_req_t pending) {
  return *static_cast<Receiver*>(library().fuse_req_userdata(pending));
}

void pass(fuse_req_t pending, Request request, std::string_view data = {}, File file = nullptr) {
  const fuse_ctx& caller = *library().fuse_req_ctx(pending);
  request.user = caller.uid;
  request.group = caller.gid;
  request.pid = static_cast<uint32_t>(caller.pid);
  if (file != nullptr) {
    request.handle = file->fh;
    request.lockOwner = file->lock_owner;
    request.flags |= static_cast<uint32_t>(file->flags);
  }
  receiverOf(pending).receive(pending, request, bytesOfText(data));
}

Request on(Operation operation, fuse_ino_t node) {
  return {.operation = static_cast<uint32_t>(operation), .node = node};
}

Request onRange(Operation operation, fuse_ino_t node, off_t position, size_t length) {
  Request request = on(operation, node);
  request.position = clamped(position);
  request.length = length;
  return request;
}

Request withFlags(Request request, std::integral auto flags) {
  request.flags = static_cast<uint32_t>(flags);
  return request;
}

Request withOptions(Request request, uint32_t options) {
  request.options = options;
  return request;
}

Request making(Operation operation, fuse_ino_t directory, mode_t mode, dev_t device = 0) {
  Request request = on(operation, directory);
  request.mode = mode;
  request.major = major(device);
  request.minor = minor(device);
  return request;
}

Request leadingTo(fuse_ino_t directory, Request request) {
  request.directory = directory;
  return request;
}

std::string joined(const char* name, std::string_view second) {
  return std::string(name).append(1, '\0').append(second);
}

template <Operation kOperation>
void onNode(fuse_req_t pending, fuse_ino_t node) {
  pass(pending, on(kOperation, node));
}

template <Operation kOperation>
void onName(fuse_req_t pending, fuse_ino_t node, const char* name) {
  pass(pending, on(kOperation, node), name);
}

template <Operation kOperation>
void onFile(fuse_req_t pending, fuse_ino_t node, File file) {
  pass(pending, on(kOperation, node), {}, file);
}

template <Operation kOperation>
void onSync(fuse_req_t pending, fuse_ino_t node, int /*onlyData*/, File file) {
  onFile<kOperation>(pending, node, file);
}

template <uint32_t kOptions>
void onListing(fuse_req_t pending, fuse_ino_t node, size_t room, off_t offset, File file) {
  pass(pending, withOptions(onRange(kReaddir, node, offset, room), kOptions), {}, file);
}

void onForget(fuse_req_t pending, fuse_ino_t node, uint64_t lookups) {
  receiverOf(pending).receive(nullptr, onRange(kForget, node, 0, lookups), {});
  library().fuse_reply_none(pending);
}

void onSetAttributes(fuse_req_t pending, fuse_ino_t node, struct stat* values, int wanted,
                     File file) {
  constexpr std::array<std::pair<int, uint32_t>, 8> kOptions{{
      {FUSE_SET_ATTR_MODE, kSetsMode},
      {FUSE_SET_ATTR_UID, kSetsUser},
      {FUSE_SET_ATTR_GID, kSetsGroup},
      {FUSE_SET_ATTR_SIZE, kSetsSize},
      {FUSE_SET_ATTR_ATIME, kSetsAccessTime},
      {FUSE_SET_ATTR_MTIME, kSetsModifyTime},
      {FUSE_SET_ATTR_ATIME_NOW, kAccessedNow},
      {FUSE_SET_ATTR_MTIME_NOW, kModifiedNow},
  }};
  Request request = making(kSetattr, node, values->st_mode);
  for (const auto& [bit, option] : kOptions) request.options |= (wanted & bit) != 0 ? option : 0;
  request.position = clamped(values->st_size);
  request.newUser = values->st_uid;
  request.newGroup = values->st_gid;
  request.accessSeconds = values->st_atim.tv_sec;
  request.accessNs = static_cast<uint32_t>(values->st_atim.tv_nsec);
  request.modifySeconds = values->st_mtim.tv_sec;
  request.modifyNs = static_cast<uint32_t>(values->st_mtim.tv_nsec);
  pass(pending, request, {}, file);
}

// The kernel names a lock owner with each transfer that goes past its cache, and with no other.
uint32_t cacheUseOf(File file) {
  if (file->writepage) return kWritesBack;
  return file->lock_owner == 0 ? kFillsCache : 0;
}

void passLock(fuse_req_t pending, Operation operation, fuse_ino_t node, File file,
              const struct flock& lock, uint32_t options) {
  if (lock.l_type != F_UNLCK) options |= lock.l_type == F_WRLCK ? kWriteLock : kReadLock;
  const Lock range{.position = static_cast<uint64_t>(lock.l_start),
                   .length = static_cast<uint64_t>(lock.l_len)};
  const std::string_view data(static_cast<const char*>(static_cast<const void*>(&range)),
                              sizeof range);
  pass(pending, withOptions(on(operation, node), options), data, file);
}

void onFlock(fuse_req_t pending, fuse_ino_t node, File file, int how) {
  struct flock lock {};
  lock.l_type = (how & LOCK_SH) != 0 ? F_RDLCK : F_WRLCK;
  if ((how & LOCK_UN) != 0) lock.l_type = F_UNLCK;
  passLock(pending, kSetlk, node, file, lock, kWholeFile | ((how & LOCK_NB) != 0 ? 0 : kWaits));
}

void addEntryOperations(fuse_lowlevel_ops& all) {
  all.lookup = onName<kLookup>;
  all.forget = onForget;
  all.unlink = onName<kUnlink>;
  all.rmdir = onName<kRmdir>;
  all.mknod = [](fuse_req_t pending, fuse_ino_t node, const char* name, mode_t mode, dev_t device) {
    pass(pending, making(kMknod, node, mode, device), name);
  };
  all.mkdir = [](fuse_req_t pending, fuse_ino_t node, const char* name, mode_t mode) {
    pass(pending, making(kMknod, node, mode | S_IFDIR), name);
  };
  all.symlink = [](fuse_req_t pending, const char* target, fuse_ino_t node, const char* name) {
    pass(pending, making(kMknod, node, S_IFLNK), joined(name, target));
  };
  all.rename = [](fuse_req_t pending, fuse_ino_t node, const char* name, fuse_ino_t directory,
                  const char* newName, unsigned flags) {
    pass(pending, leadingTo(directory, withFlags(on(kRename, node), flags)), joined(name, newName));
  };
  all.link = [](fuse_req_t pending, fuse_ino_t node, fuse_ino_t directory, const char* name) {
    pass(pending, leadingTo(directory, on(kLink, node)), name);
  };
  all.opendir = onFile<kOpendir>;
  all.readdir = onListing<0>;
  all.readdirplus = onListing<kWithAttributes>;
  all.releasedir = onFile<kReleasedir>;
  all.fsyncdir = onSync<kFsyncdir>;
}

void addAttributeOperations(fuse_lowlevel_ops& all) {
  all.getattr = onFile<kGetattr>;
  all.setattr = onSetAttributes;
  all.readlink = onNode<kReadlink>;
  all.statfs = onNode<kStatfs>;
  all.access = [](fuse_req_t pending, fuse_ino_t node, int mask) {
    pass(pending, withFlags(on(kAccess, node), mask));
  };
  all.setxattr = [](fuse_req_t pending, fuse_ino_t node, const char* name, const char* value,
                    size_t length, int flags) {
    pass(pending, withFlags(on(kSetxattr, node), flags), joined(name, {value, length}));
  };
  all.getxattr = [](fuse_req_t pending, fuse_ino_t node, const char* name, size_t room) {
    pass(pending, onRange(kGetxattr, node, 0, room), name);
  };
  all.listxattr = [](fuse_req_t pending, fuse_ino_t node, size_t room) {
    pass(pending, onRange(kListxattr, node, 0, room));
  };
  all.removexattr = onName<kRemovexattr>;
}

void addFileOperations(fuse_lowlevel_ops& all) {
  all.open = onFile<kOpen>;
  all.create = [](fuse_req_t pending, fuse_ino_t node, const char* name, mode_t mode, File file) {
    pass(pending, making(kCreate, node, mode), name, file);
  };
  all.read = [](fuse_req_t pending, fuse_ino_t node, size_t length, off_t position, File file) {
    pass(pending, withOptions(onRange(kRead, node, position, length), cacheUseOf(file)), {}, file);
  };
  all.write = [](fuse_req_t pending, fuse_ino_t node, const char* data, size_t length,
                 off_t position, File file) {
    const Request request = onRange(kWrite, node, position, length);
    pass(pending, withOptions(request, cacheUseOf(file)), {data, length}, file);
  };
  all.flush = onFile<kFlush>;
  all.release = onFile<kRelease>;
  all.fsync = onSync<kFsync>;
  all.lseek = [](fuse_req_t pending, fuse_ino_t node, off_t position, int whence, File file) {
    pass(pending, withFlags(onRange(kLseek, node, position, 0), whence), {}, file);
  };
  all.fallocate = [](fuse_req_t pending, fuse_ino_t node, int mode, off_t position, off_t length,
                     File file) {
    pass(pending, withFlags(onRange(kFallocate, node, position, clamped(length)), mode), {}, file);
  };
  all.getlk = [](fuse_req_t pending, fuse_ino_t node, File file, struct flock* lock) {
    passLock(pending, kGetlk, node, file, *lock, 0);
  };
  all.setlk = [](fuse_req_t pending, fuse_ino_t node, File file, struct flock* lock, int waits) {
    passLock(pending, kSetlk, node, file, *lock, waits != 0 ? kWaits : 0);
  };
  all.flock = onFlock;
  all.ioctl = [](fuse_req_t pending, fuse_ino_t node, unsigned command, void* /*address*/,
                 File file, unsigned /*flags*/, const void* data, size_t length, size_t /*room*/) {
    pass(pending, withFlags(on(kIoctl, node), command), {static_cast<const char*>(data), length},
         file);
  };
}

}  // namespace

fuse_lowlevel_ops operations() {
  fuse_lowlevel_ops all{};
  all.init = [](void* receiver, fuse_conn_info* connection) {
    static_cast<Receiver*>(receiver)->negotiate(*connection);
  };
  addEntryOperations(all);
  addAttributeOperations(all);
  addFileOperations(all);
  return all;
}

}  // namespace dafs::fuse
