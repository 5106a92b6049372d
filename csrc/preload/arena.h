#pragma once

#include <array>

#include "base/bytes.h"

namespace dafs::preload {

// Stands in for malloc within this library, for the one thread that is using it. A program may read
// and write in a signal handler, or from within its own allocator. All zeros is an empty one.
class Arena {
 public:
  // Of this thread. While it is null, the program's allocator is used.
  static void use(Arena* arena);

  // Null if it is full.
  void* allocate(size_t bytes);
  // False if the block is not one of ours.
  bool release(void* block);

 private:
  std::byte* start_;
  size_t usedBytes_;
  std::array<void*, 32> freeBlocks_;  // the first of each size, by its power of two
};

}  // namespace dafs::preload
