#include "preload/closing.h"

#include <algorithm>

#include "preload/hints.h"
#include "preload/lane.h"
#include "preload/private_descriptors.h"

namespace dafs::preload {
namespace {

constexpr unsigned kOnlyAtExec = 4;  // CLOSE_RANGE_CLOEXEC
// The hints of higher numbers run out by themselves.
constexpr unsigned kHintsRenewed = 1024;

}  // namespace

bool mayClose(int fd) noexcept {
  if (!laneOfDescriptor(fd)) return true;
  if (!Inside::isAlready()) return isBorrowingMemory();
  forgetDescriptor(fd);
  return true;
}

void makeWayAt(int fd) noexcept {
  if (!laneOfDescriptor(fd) || Inside::isAlready() || isBorrowingMemory()) return;
  const Inside inside;
  while (const std::optional<size_t> owner = laneOfDescriptor(fd)) {
    if (owner == kAllLanes) banRdma();
    for (size_t index = 0; index < kMaxLanes; index++) {
      if (owner != kAllLanes && owner != index) continue;
      const Turn turn(*process(), index);
      if (Lane* lane = process()->slots[index].lane) lane->disconnect();
    }
    if (owner == kAllLanes) forgetDescriptor(fd);
  }
}

int closeAround(unsigned first, unsigned last, unsigned flags,
                int (*close)(unsigned first, unsigned last, unsigned flags)) {
  for (unsigned fd = first; fd <= std::min(last, kHintsRenewed); fd++) {
    noteReplaced(static_cast<int>(fd));
  }
  if (first > last || (flags & kOnlyAtExec) != 0 || isBorrowingMemory()) {
    return close(first, last, flags);
  }
  const auto end = static_cast<unsigned>(highestPrivateDescriptor() + 1);
  for (unsigned fd = first; fd < end && fd <= last; fd++) {
    if (!laneOfDescriptor(static_cast<int>(fd))) continue;
    if (fd > first && close(first, fd - 1, flags) < 0) return -1;
    first = fd + 1;
  }
  return first > last ? 0 : close(first, last, flags);
}

}  // namespace dafs::preload
