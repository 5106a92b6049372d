#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include <cstdint>
#include <vector>

namespace dafs {

// Tells a file from every other, also from a later one with the same inode number.
struct Identity {
  uint64_t device = 0;
  uint64_t inode = 0;
  uint64_t generation = 0;

  // NOLINTNEXTLINE(modernize-use-nullptr): it takes the 0 of the generated comparison for a pointer
  auto operator<=>(const Identity&) const = default;
};

// lib/storage/directory/file-status.ts reads this layout.
struct FileStatus {
  Identity identity;
  struct statx attributes {};
};
static_assert(sizeof(FileStatus) == 280);

// Saves one thread a system call for each file that it has seen lately.
class GenerationCache {
 public:
  uint64_t generationOf(int fd, const FileStatus& status);

 private:
  struct Entry {
    Identity identity;
    uint64_t birthTime = 0;
  };
  std::vector<Entry> entries_;
};

uint64_t nanosecondsOf(const statx_timestamp& time);
// Whether every time that the kernel sets from now on differs from this one, however coarse the
// file system's clock is.
bool isWellInThePast(const statx_timestamp& time);

// These throw Failure.
FileStatus statusOf(int fd, GenerationCache* cache = nullptr);
// False if the identity rests on the birth time alone.
bool hasKernelHandle(int fd);
// The change time, in nanoseconds.
uint64_t changeOf(int fd);
// A number that no other mount has had since the boot. Zero before Linux 6.8.
uint64_t uniqueMountOf(int fd);

}  // namespace dafs
