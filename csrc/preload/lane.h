#pragma once

#include <sys/stat.h>

#include <list>
#include <unordered_map>

#include "preload/side_session.h"
#include "preload/transfer.h"

namespace dafs::preload {

// What one thread at a time needs to go past the mount: passes for files, and side sessions.
class Lane : Pinned {
 public:
  // For one descriptor and one direction.
  struct Way {
    std::optional<Errand> pass;
    uint32_t calls = 0;  // that the pass has served
    uint32_t callsToSkip = 0;
    uint32_t penalty = 0;
  };

  struct Outcome {
    std::optional<size_t> bytes;  // without it the call is for the mount
    int error = 0;                // unless this says that it has failed
  };

  // Null if this call is for the mount. Valid until the next.
  Way* wayFor(int fd, const struct statx& file, Direction direction);
  Outcome move(int fd, Way& way, Direction direction, uint64_t position, Parts parts);
  void disconnect() { sessions_.clear(); }

 private:
  struct Known {
    uint16_t generation = 0;
    uint32_t device = 0;
    uint64_t inode = 0;
    std::array<Way, 2> ways;
  };

  SideSession* sessionFor(int fd, uint64_t route);

  std::unordered_map<int, Known> files_;
  std::list<SideSession> sessions_;  // newest first
  Instant unreachableUntil_;
  Duration pause_{};
};

}  // namespace dafs::preload
