#pragma once

#include <sys/types.h>

#include <array>
#include <atomic>

#include "base/pinned.h"
#include "preload/arena.h"

namespace dafs::preload {

class Lane;

// So many threads can be in a transfer at once. A further one goes through the mount.
inline constexpr size_t kMaxLanes = 64;

struct alignas(64) LaneSlot {
  std::atomic<bool> isTaken;
  Lane* lane;  // in the arena, and never destroyed
  Arena arena;
};

// All that the library has in one process. The kernel zeroes it in a child, however that was
// forked.
struct Process {
  pid_t pid;
  std::atomic<bool> isSettingUpRdma;
  std::array<std::atomic<uint64_t>, 32> devices;  // see mounts.cc
  std::array<LaneSlot, kMaxLanes> slots;
};

// Null before the library has started, where it cannot work, and in a child of vfork that has
// touched its descriptors.
Process* process();

// Whether this is a child of vfork, which has our memory but descriptors of its own.
bool isBorrowingMemory();

// While there is one, this thread's calls are our own and pass through the hooks. It also keeps
// errno, and keeps the thread from being cancelled.
class Inside : Pinned {
 public:
  Inside();
  ~Inside();
  static bool isAlready();
  void failWith(int error) { errno_ = error; }

 private:
  int errno_;
  int cancelState_ = 0;
};

// The use of one lane, by a thread that is Inside.
class Turn : Pinned {
 public:
  // Takes any that is free, if there is one.
  explicit Turn(Process& process);
  // Waits for this one.
  Turn(Process& process, size_t index);
  ~Turn();

  explicit operator bool() const { return slot_ != nullptr; }
  // Throws std::bad_alloc.
  Lane& lane();
  // Of the lane that this thread is using.
  static size_t index();

 private:
  bool tryTake(Process& process, size_t index);

  LaneSlot* slot_ = nullptr;
};

void napBriefly();

}  // namespace dafs::preload
