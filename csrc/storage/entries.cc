#include "storage/entries.h"

#include <dirent.h>
#include <sys/syscall.h>

#include "storage/opening.h"

namespace dafs {
namespace {

constexpr size_t kDirentBufferBytes = 32 * kKiB;

// Makes a change to the walk's last name, and steps to what is there afterwards.
template <typename Call>
void changeEntry(Walk& walk, PathResult& result, Call call) {
  const char* name = walk.stepToParent();
  const uint64_t before = changeOf(walk.descriptor());
  check(call(walk.descriptor(), name), "cannot change the directory");
  walk.noteChanged();
  result.add(DirectoryChange{before, changeOf(walk.descriptor()), 1});
  // If somebody has removed it already, the change has still been made.
  const int error = walk.tryStep();
  if (error != 0 && error != ENOENT) throw Failure(error, "openat");
}

// False if the entry has gone since it was read.
bool addEntry(int directory, const dirent64& found, bool withStatus, PathResult& result) {
  const auto* name = static_cast<const char*>(found.d_name);
  ListedEntry entry{static_cast<uint64_t>(found.d_off), found.d_ino,
                    static_cast<uint32_t>(strlen(name)),
                    static_cast<uint16_t>(DTTOIF(found.d_type))};
  std::optional<FileStatus> status;
  if (withStatus || found.d_type == DT_UNKNOWN) {
    const Descriptor object(openat(directory, name, O_PATH | O_NOFOLLOW | O_CLOEXEC));
    if (!object && errno == ENOENT) return false;
    if (withStatus) check(object.get(), "openat");
    if (object) status = statusOf(object.get());
  }
  entry.hasStatus = status ? 1 : 0;
  result.add(entry);
  if (status) result.add(*status);
  result.data.append(name).resize(roundUp(result.data.size(), 8));
  return true;
}

}  // namespace

void createEntry(Walk& walk, mode_t mode, const std::string& target, dev_t device,
                 PathResult& result) {
  if (target.find('\0') != std::string::npos) throw Failure(EINVAL, "not a path");
  size_t parentDepth = 0;
  changeEntry(walk, result, [&](int directory, const char* name) {
    parentDepth = walk.depth();
    if (S_ISLNK(mode)) return symlinkat(target.c_str(), directory, name);
    if (S_ISDIR(mode)) return mkdirat(directory, name, mode & ALLPERMS);
    return mknodat(directory, name, mode, device);
  });
  // Another process may have removed or replaced the new object already. It has still been made.
  if (S_ISLNK(mode) || walk.depth() == parentDepth) return;
  if ((walk.status().attributes.stx_mode & S_IFMT) != (mode & S_IFMT)) return;
  undoUmask(walk.self(), walk.status(), mode);
  result.status = statusOf(walk.descriptor());
}

void removeEntry(Walk& walk, Removal removal, PathResult& result) {
  const char* name = walk.stepToParent();
  const int directory = walk.descriptor();
  const uint64_t before = changeOf(directory);
  int outcome = unlinkat(directory, name, removal == Removal::kOnlyDirectory ? AT_REMOVEDIR : 0);
  if (outcome < 0 && errno == EISDIR && removal == Removal::kAnything) {
    outcome = unlinkat(directory, name, AT_REMOVEDIR);
  }
  check(outcome, "unlinkat");
  walk.noteChanged();
  result.add(DirectoryChange{before, changeOf(directory)});
}

void renameEntry(Walk& walk, const Location& source, bool exchanges, PathResult& result) {
  Walk from(source);
  from.stepToAnchor();
  const char* oldName = from.stepToParent();
  const uint64_t before = changeOf(from.descriptor());
  changeEntry(walk, result, [&](int directory, const char* name) {
    return renameat2(from.descriptor(), oldName, directory, name, exchanges ? RENAME_EXCHANGE : 0);
  });
  result.add(DirectoryChange{before, changeOf(from.descriptor())});
}

void linkEntry(Walk& walk, const Location& source, PathResult& result) {
  Walk from(source);
  from.stepToAnchor();
  from.stepToEnd();
  changeEntry(walk, result, [&](int directory, const char* name) {
    // AT_EMPTY_PATH would need a privilege.
    return linkat(AT_FDCWD, from.self().c_str(), directory, name, AT_SYMLINK_FOLLOW);
  });
}

void listEntries(const DiskFile& directory, const ListRequest& request, PathResult& result) {
  const ActingAs opener(directory.opener.get());
  const int fd = directory.descriptor();
  if (lseek(fd, static_cast<off_t>(request.offset), SEEK_SET) < 0) throw Failure(ESPIPE, "lseek");
  // Room for the largest dirent64 after the last byte that the kernel may fill.
  std::vector<std::byte> buffer(kDirentBufferBytes + sizeof(dirent64));
  const size_t readBytes = std::clamp<size_t>(request.budgetBytes, 4 * kKiB, kDirentBufferBytes);
  for (size_t usedBytes = 0;;) {
    const long filled = syscall(SYS_getdents64, fd, buffer.data(), readBytes);
    if (filled == 0 || (filled < 0 && errno == ENOENT)) break;  // ENOENT: it has been removed
    for (size_t at = 0; at < static_cast<size_t>(check(filled, "getdents64"));) {
      const auto found = load<dirent64>(&buffer[at]);
      at += found.d_reclen;
      const std::string_view name(static_cast<const char*>(found.d_name));
      if (name == "." || name == "..") continue;
      const size_t bytes = request.entryBytes + name.size();
      if (usedBytes + bytes > request.budgetBytes) return;
      if (addEntry(fd, found, request.withStatus != 0, result)) usedBytes += bytes;
    }
  }
  result.depth = 1;
}

}  // namespace dafs
