#pragma once

#include "storage/file_table.h"

namespace dafs {

// The calls that move no file data, and their arguments. lib/storage/native/file-call.ts has the
// same numbers. A file is a uint32_t. A text is a uint32_t length and then bytes. A location is a
// file, a uint32_t anchor depth, an Identity, an account, and a text of names joined by '/'. An
// account is a uint32_t count and so many more: none for the server's own, or a user and its
// groups.
enum class FileCall : uint32_t {
  kOpenRoot = 1,         // text; gives its uniqueMountOf, and hasKernelHandle as a uint32_t
  kClose = 2,            // file
  kSync = 3,             // file
  kAdvise = 4,           // file, FileRange, uint32_t advice
  kFindData = 5,         // file, uint64_t position; gives a DataExtent
  kList = 6,             // file, ListRequest
  kLookUp = 7,           // location
  kOpen = 8,             // location, uint32_t OpenFlags, uint32_t mode
  kCreate = 9,           // location, uint32_t mode, uint32_t major, uint32_t minor, text target
  kRemove = 10,          // location, Removal
  kRename = 11,          // the new location, the old
  kLink = 12,            // the new location, the file's
  kReadLink = 13,        // location
  kSetAttributes = 14,   // location, AttributeChanges
  kAccess = 15,          // location
  kFileSystem = 16,      // location
  kGetExtended = 17,     // location, text name
  kListExtended = 18,    // location
  kSetExtended = 19,     // location, text name, text value
  kRemoveExtended = 20,  // location, text name
  kOpenView = 21,        // file
  kAllocate = 22,        // location, FileRange, uint32_t whether the size stays
  kExchange = 23,        // two locations
  kClone = 24,           // file, the file whose data it is to share
  kSyncAll = 25,         // file; syncs its file system
  kSyncData = 26,        // file
  kReserve = 27,   // file, uint64_t bytes, uint32_t whether it may be emptied; gives a uint64_t
  kPresence = 28,  // file, text path; gives a Presence
};

// Reports as FileTable says. Throws Failure instead if the arguments are malformed.
void startFileCall(FileTable& files, uint32_t tag, FileCall call, ConstBytes arguments);

}  // namespace dafs
