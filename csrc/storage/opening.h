#pragma once

#include "storage/walk.h"

namespace dafs {

// lib/storage/directory/calls.ts has the same numbers.
enum OpenFlag : uint32_t {
  kOpenRead = 1,
  kOpenWrite = 2,
  kOpenCreate = 4,
  kOpenExclusive = 8,
  kOpenTruncate = 16,
  kOpenDirectory = 32,  // a directory, and nothing else
  kOpenUnlinked = 64,   // a new file with no name, in this directory
  kOpenAsOwner = 128,   // the file's owner needs no permission
};

// The data of an open, and of each call that changes a directory.
struct DirectoryChange {
  uint64_t before = 0;
  uint64_t after = 0;
  uint64_t madeSomething = 0;
};

// Opens a directory by a path of the server's own choosing, in which links are followed.
PathResult openRoot(const std::string& path);

// Opens only a regular file: EISDIR for a directory, ELOOP for a link, ENXIO for anything else.
void openFile(Walk& walk, const Location& location, uint32_t flags, mode_t mode,
              PathResult& result);

// The client has applied its own umask to `mode`, so this undoes the server's, on the new object at
// `path`. A default ACL on the directory takes the place of any umask, and is left to rule.
void undoUmask(const std::string& path, const FileStatus& made, mode_t mode);

}  // namespace dafs
