#pragma once

#include "storage/walk.h"

// Reading and changing what a walk leads to, other than its data. All of it throws Failure.
namespace dafs {

// lib/storage/directory/calls.ts writes this layout.
struct AttributeChanges {
  static constexpr uint32_t kSame = UINT32_MAX;

  uint32_t mode = kSame;
  uint32_t owner = kSame;
  uint32_t group = kSame;
  uint32_t changesSize = 0;  // the walk must then be at a descriptor that is open for writing
  uint64_t size = 0;
  std::array<timespec, 2> times{};  // as for utimensat
};
static_assert(sizeof(AttributeChanges) == 56);

void setAttributes(Walk& walk, const AttributeChanges& changes, PathResult& result);
void allocate(Walk& walk, uint64_t position, uint64_t length, bool keepsSize);
// The data is the target.
void readLink(Walk& walk, PathResult& result);
// The data is a uint32_t with those of R_OK, W_OK and X_OK that this process has.
void checkAccess(Walk& walk, PathResult& result);
// The data is seven uint64_t: bytes in all, free and available; files in all, free and available;
// and the longest name.
void describeFileSystem(Walk& walk, PathResult& result);

// The data is the value, or the names with a null byte after each.
void getExtended(Walk& walk, const std::string& name, PathResult& result);
void listExtended(Walk& walk, PathResult& result);
void setExtended(Walk& walk, const std::string& name, const std::string& value);
void removeExtended(Walk& walk, const std::string& name);

}  // namespace dafs
