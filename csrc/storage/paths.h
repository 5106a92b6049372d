#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include <string>
#include <vector>

#include "storage/file.h"

// Finding and opening things under a directory. Each name is opened relative to the last and no
// symbolic link is followed, so no path leads out. All of it may wait for a disk.
namespace dafs {

// Tells a file from every other, also from a later one with the same inode number.
struct Identity {
  uint64_t device = 0;
  uint64_t inode = 0;
  uint64_t generation = 0;

  bool operator==(const Identity&) const = default;
};

// lib/storage/file-status.ts reads this layout.
struct FileStatus {
  Identity identity;
  struct statx attributes {};
  // Of the directory in which the file was opened, in nanoseconds.
  uint64_t changeBefore = 0;
  uint64_t changeAfter = 0;
};
static_assert(sizeof(FileStatus) == 296);

// Names under `base`. The first `anchorDepth` of them are where a file handle's object was last
// seen: unless they lead to `anchor`, the result is ESTALE.
struct Location {
  std::shared_ptr<File> base;
  std::vector<std::string> names;
  size_t anchorDepth = 0;
  Identity anchor;
};

struct PathResult {
  int error = 0;
  size_t depth = 0;  // how many names were found
  // Of the last thing found, also after an error.
  std::optional<FileStatus> status;
  std::string linkTarget;
  std::shared_ptr<File> file;
};

// lib/storage/native-files.ts has the same numbers.
enum OpenFlag : uint32_t {
  kOpenRead = 1,
  kOpenWrite = 2,
  kOpenCreate = 4,
  kOpenExclusive = 8,
  kOpenTruncate = 16,
};

// Opens a directory by a path of the server's own choosing, in which links are followed.
PathResult openRoot(const std::string& path);
PathResult lookUp(const Location& location);
PathResult readLink(const Location& location);
// Opens only a regular file: EISDIR for a directory, ELOOP for a link, ENXIO for anything else.
PathResult openFile(const Location& location, uint32_t flags, mode_t mode);

}  // namespace dafs
