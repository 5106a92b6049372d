#pragma once

#include <cstdint>
#include <string>

// Calls that keep the server's own files usable. They may wait for the disk, and throw Failure.
namespace dafs {

// Allocates the first `bytes` of the file, so that writing them cannot fail for lack of space.
// The file may grow by zeros. Returns how many bytes the file has allocated afterwards, which is
// fewer if the disk is full. With `mayEmpty`, the file's contents do not matter.
uint64_t reserveSpace(int fd, uint64_t bytes, bool mayEmpty);

// lib/storage/directory/calls.ts has the same numbers.
enum class Presence : uint32_t { kInPlace = 0, kMoved = 1, kRemoved = 2 };

// Tells whether `path` still leads to the open file or directory.
Presence presenceAt(int fd, const std::string& path);

}  // namespace dafs
