#include "preload/process.h"

#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>

#include "preload/lane.h"
#include "preload/private_descriptors.h"

namespace dafs::preload {
namespace {

struct Thread {
  bool isInside = false;
  bool hasLentMemory = false;
  size_t lane = 0;  // the last that it used
};

// Any other model may allocate.
__attribute__((tls_model("initial-exec"))) thread_local Thread thread;
Process* theProcess = nullptr;

void startInChild() {
  const Inside inside;
  theProcess->pid = getpid();
  closeInheritedDescriptors();
}

__attribute__((constructor)) void start() {
  const Inside inside;
  void* pages =
      mmap(nullptr, sizeof(Process), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  // Without its state the library does nothing, and all calls go through the kernel.
  if (pages == MAP_FAILED || madvise(pages, sizeof(Process), MADV_WIPEONFORK) < 0) return;
  auto* fresh = static_cast<Process*>(pages);
  fresh->pid = getpid();
  theProcess = fresh;
  // If this fails, a child finds its state zeroed, and does without the library.
  pthread_atfork(nullptr, nullptr, [] {
    // From a signal handler, in the middle of a transfer whose memory the child does not have.
    if (!thread.isInside) startInChild();
  });
}

}  // namespace

bool isBorrowingMemory() {
  // A child that was made without fork(3) has no pid here either, and does without the library.
  return thread.hasLentMemory = theProcess != nullptr && theProcess->pid != getpid();
}

Process* process() {
  if (theProcess == nullptr || theProcess->pid == 0) return nullptr;
  return thread.hasLentMemory && isBorrowingMemory() ? nullptr : theProcess;
}

Inside::Inside() : errno_(errno) {
  thread.isInside = true;
  std::atomic_signal_fence(std::memory_order_seq_cst);
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancelState_);
}

Inside::~Inside() {
  pthread_setcancelstate(cancelState_, nullptr);
  errno = errno_;
  std::atomic_signal_fence(std::memory_order_seq_cst);
  thread.isInside = false;
}

bool Inside::isAlready() { return thread.isInside; }

Turn::Turn(Process& process) {
  if (tryTake(process, thread.lane)) return;
  for (size_t index = 0; index < kMaxLanes && !tryTake(process, index);) index++;
}

Turn::Turn(Process& process, size_t index) {
  while (!tryTake(process, index)) napBriefly();
}

Turn::~Turn() {
  Arena::use(nullptr);
  if (slot_ != nullptr) slot_->isTaken.store(false, std::memory_order_release);
}

bool Turn::tryTake(Process& process, size_t index) {
  if (process.slots[index].isTaken.exchange(true, std::memory_order_acquire)) return false;
  slot_ = &process.slots[index];
  thread.lane = index;
  Arena::use(&slot_->arena);
  return true;
}

Lane& Turn::lane() {
  if (slot_->lane == nullptr) slot_->lane = new Lane;  // NOLINT(*-owning-memory): see LaneSlot
  return *slot_->lane;
}

size_t Turn::index() { return thread.lane; }

void napBriefly() { usleep(100); }

}  // namespace dafs::preload
