#pragma once

#include "storage/walk.h"

// Changing and listing directories. A walk's last name is the entry that is made or removed. The
// data of a change is a DirectoryChange, and its status that of the new entry, if there is one.
namespace dafs {

// `mode` has the type's bits. `target` is a link's, and `device` a device's.
void createEntry(Walk& walk, mode_t mode, const std::string& target, dev_t device,
                 PathResult& result);

// lib/storage/directory/calls.ts has the same numbers.
enum class Removal : uint32_t { kAnything = 0, kNoDirectory = 1, kOnlyDirectory = 2 };
void removeEntry(Walk& walk, Removal removal, PathResult& result);

// A second DirectoryChange follows, for the source.
void renameEntry(Walk& walk, const Location& source, bool exchanges, PathResult& result);
void linkEntry(Walk& walk, const Location& source, PathResult& result);

struct ListRequest {
  uint64_t offset = 0;  // a previous entry's, or zero
  // The listing ends before the names, and `entryBytes` for each, exceed `budgetBytes`.
  uint32_t budgetBytes = 0;
  uint32_t entryBytes = 0;
  uint64_t withStatus = 0;
};

// Then come a FileStatus, if there is one, and the name, padded to 8 bytes.
struct ListedEntry {
  uint64_t nextOffset = 0;
  uint64_t inode = 0;
  uint32_t nameBytes = 0;
  uint16_t type = 0;  // as in a mode, or zero
  uint16_t hasStatus = 0;
};

// The data is ListedEntries. The depth is 1 if the directory has ended.
void listEntries(const DiskFile& directory, const ListRequest& request, PathResult& result);

}  // namespace dafs
