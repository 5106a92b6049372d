#include "base/mapping.h"

#include <sys/mman.h>
#include <unistd.h>

#include <string>

#include "base/failure.h"

namespace dafs {
namespace {

Bytes mapPages(int fd, size_t bytes, int flags) {
  void* start = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, flags, fd, 0);
  if (start == MAP_FAILED) {
    const int error = errno;
    throw Failure::of(error, "cannot map " + std::to_string(bytes) + " bytes");
  }
  // A child process only ever calls exec. Leaving these pages out of it spares the parent
  // copy-on-write faults, which would also part registered pages from the card that knows them.
  if (madvise(start, bytes, MADV_DONTFORK) < 0 && errno != EINVAL && errno != ENOSYS) {
    // EINVAL and ENOSYS are ignored: they come from emulators, which have no RDMA either.
    const int error = errno;
    munmap(start, bytes);
    throw Failure::of(error,
                      "cannot exclude " + std::to_string(bytes) + " bytes from child processes");
  }
  return {static_cast<std::byte*>(start), bytes};
}

}  // namespace

size_t pageBytes() {
  static const auto bytes = static_cast<size_t>(sysconf(_SC_PAGESIZE));
  return bytes;
}

Mapping::Mapping(size_t bytes) : bytes_(mapPages(-1, bytes, MAP_PRIVATE | MAP_ANONYMOUS)) {}

Mapping::Mapping(int fd, size_t bytes) : bytes_(mapPages(fd, bytes, MAP_SHARED)) {}

// Unmapping a whole mapping fails only at vm.max_map_count, and the pages then merely stay mapped.
Mapping::~Mapping() { munmap(bytes_.data(), bytes_.size()); }

}  // namespace dafs
