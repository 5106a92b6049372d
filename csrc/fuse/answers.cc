#include "fuse/answers.h"

#include <sys/sysmacros.h>

#include <algorithm>
#include <cerrno>
#include <vector>

namespace dafs::fuse {
namespace {

// What programs take for the best size of a transfer.
constexpr blksize_t kPreferredBytes = 128 * kKiB;

const char* charsOf(ConstBytes bytes) {
  return static_cast<const char*>(static_cast<const void*>(bytes.data()));
}

template <typename Record>
Record recordOf(ConstBytes bytes) {
  return bytes.size() < sizeof(Record) ? Record{} : load<Record>(bytes.data());
}

fuse_entry_param parametersOf(const Entry& entry) {
  fuse_entry_param parameters{};
  parameters.ino = entry.node;
  parameters.entry_timeout = entry.nameMs / 1000.0;
  parameters.attr_timeout = entry.attributesMs / 1000.0;
  struct stat& status = parameters.attr;
  status.st_ino = entry.inode;
  status.st_mode = entry.mode;
  status.st_nlink = entry.links;
  status.st_uid = entry.user;
  status.st_gid = entry.group;
  status.st_rdev = makedev(entry.major, entry.minor);
  status.st_size = static_cast<off_t>(entry.size);
  status.st_blocks = static_cast<blkcnt_t>(entry.blocks);
  status.st_blksize = S_ISREG(entry.mode) ? kPreferredBytes : 0;
  status.st_atim = {entry.accessSeconds, entry.accessNs};
  status.st_mtim = {entry.modifySeconds, entry.modifyNs};
  status.st_ctim = {entry.changeSeconds, entry.changeNs};
  return parameters;
}

int sendEntry(fuse_req_t pending, Answer kind, const Entry& entry) {
  const Library& fuse = library();
  const fuse_entry_param parameters = parametersOf(entry);
  if (kind == Answer::kEntry) return fuse.fuse_reply_entry(pending, &parameters);
  if (kind == Answer::kAttributes) {
    return fuse.fuse_reply_attr(pending, &parameters.attr, parameters.attr_timeout);
  }
  Roomy<fuse_file_info> file;
  file.value.fh = entry.handle;
  file.value.direct_io = entry.bypassesCache != 0;
  file.value.keep_cache = entry.keepsCache != 0;
  return kind == Answer::kOpened ? fuse.fuse_reply_open(pending, &file.value)
                                 : fuse.fuse_reply_create(pending, &parameters, &file.value);
}

int sendListing(fuse_req_t pending, bool withAttributes, size_t room, ConstBytes rest) {
  const Library& fuse = library();
  std::vector<char> listing(room);
  size_t used = 0;
  int count = 0;
  for (; rest.size() >= sizeof(Entry); count++) {
    const auto entry = recordOf<Entry>(rest);
    const size_t recordBytes = sizeof entry + roundUp(entry.nameBytes, 8);
    if (recordBytes > rest.size()) break;
    const std::string name(charsOf(rest.subspan(sizeof entry)), entry.nameBytes);
    const fuse_entry_param parameters = parametersOf(entry);
    const auto next = static_cast<off_t>(entry.handle);
    char* at = listing.data() + used;
    const size_t bytes =
        withAttributes
            ? fuse.fuse_add_direntry_plus(pending, at, room - used, name.c_str(), &parameters, next)
            : fuse.fuse_add_direntry(pending, at, room - used, name.c_str(), &parameters.attr,
                                     next);
    if (bytes > room - used) break;
    used += bytes;
    rest = rest.subspan(recordBytes);
  }
  const int result = fuse.fuse_reply_buf(pending, listing.data(), used);
  return result < 0 ? result : count;
}

int sendLock(fuse_req_t pending, const Lock& found) {
  struct flock lock {};
  lock.l_type = (found.options & kReadLock) != 0 ? F_RDLCK : F_WRLCK;
  if (found.options == 0) lock.l_type = F_UNLCK;
  lock.l_start = static_cast<off_t>(found.position);
  lock.l_len = static_cast<off_t>(found.length);
  lock.l_pid = static_cast<pid_t>(found.pid);
  return library().fuse_reply_lock(pending, &lock);
}

int sendFileSystem(fuse_req_t pending, const FileSystem& figures) {
  struct statvfs status {};
  status.f_bsize = status.f_frsize = figures.blockBytes;
  status.f_blocks = figures.blocks;
  status.f_bfree = figures.freeBlocks;
  status.f_bavail = figures.availableBlocks;
  status.f_files = figures.files;
  status.f_ffree = figures.freeFiles;
  status.f_namemax = figures.nameBytes;
  return library().fuse_reply_statfs(pending, &status);
}

}  // namespace

int sendAnswer(fuse_req_t pending, Answer kind, uint64_t value, ConstBytes bytes) {
  const Library& fuse = library();
  switch (kind) {
    case Answer::kStatus:
      return fuse.fuse_reply_err(pending, static_cast<int>(value));
    case Answer::kWritten:
      return fuse.fuse_reply_write(pending, value);
    case Answer::kNeededSize:
      return fuse.fuse_reply_xattr(pending, value);
    case Answer::kPosition:
      return fuse.fuse_reply_lseek(pending, static_cast<off_t>(value));
    case Answer::kData:
      bytes = bytes.subspan(std::min<uint64_t>(value, bytes.size()));
      return fuse.fuse_reply_buf(pending, charsOf(bytes), bytes.size());
    case Answer::kControl:
      return fuse.fuse_reply_ioctl(pending, 0, bytes.data(), bytes.size());
    case Answer::kEntry:
    case Answer::kAttributes:
    case Answer::kOpened:
    case Answer::kCreated:
      return sendEntry(pending, kind, recordOf<Entry>(bytes));
    case Answer::kListing:
    case Answer::kListingWithAttributes:
      return sendListing(pending, kind != Answer::kListing, value, bytes);
    case Answer::kLock:
      return sendLock(pending, recordOf<Lock>(bytes));
    case Answer::kFileSystem:
      return sendFileSystem(pending, recordOf<FileSystem>(bytes));
  }
  return fuse.fuse_reply_err(pending, EIO);
}

}  // namespace dafs::fuse
