#include "storage/worker_pool.h"

#include <pthread.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <csignal>
#include <deque>
#include <mutex>
#include <thread>
#include <vector>

#include "base/failure.h"
#include "storage/account.h"

namespace dafs {
namespace {

// The lanes of the exports bound the number of threads long before this does.
constexpr size_t kMaxThreads = 4096;
// A job that takes longer is waiting for a disk.
constexpr Duration kBusyAfterSubmission = std::chrono::milliseconds(1);
constexpr itimerspec kLatestReport{{0, 0}, {0, 500'000}};

struct Job {
  uint64_t id = 0;
  std::shared_ptr<WorkerPool::Lane> lane;
  WorkerPool::Task work;
  bool isPromoted = false;
};

std::optional<Job> extract(std::deque<Job>& queue, uint64_t id) {
  const auto found =
      std::find_if(queue.begin(), queue.end(), [id](const Job& job) { return job.id == id; });
  if (found == queue.end()) return std::nullopt;
  Job job = std::move(*found);
  queue.erase(found);
  return job;
}

}  // namespace

struct WorkerPool::Lane {
  size_t width = 0;
  std::shared_ptr<Lane> parent;
  size_t admitted = 0;
  std::deque<Job> waiting;
};

// What the threads and the pool have in common. Whichever of them ends last destroys it.
struct WorkerPool::Shared : std::enable_shared_from_this<Shared> {
  Descriptor doorbell{check(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "cannot create an eventfd")};
  Descriptor alarm{
      check(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK), "cannot create a timer")};
  std::atomic<bool> hasFinished = false;

  std::mutex mutex;  // guards the rest, and every lane
  std::condition_variable wakeUp;
  std::deque<Job> ready;
  std::vector<uint64_t> finished;
  size_t threads = 0;
  size_t sleeping = 0;
  bool summoned = false;  // a thread is on its way to the ready queue
  bool ownerAsleep = true;
  bool stopping = false;

  // Calls one thread, which calls the next if work is left: a burst of quick jobs does not wake
  // every thread, and no job waits behind one that stalls.
  void summon(std::unique_lock<std::mutex>& lock) {
    if (ready.empty() || summoned) return lock.unlock();
    if (sleeping > 0) {
      summoned = true;
      lock.unlock();
      return wakeUp.notify_one();
    }
    if (threads < kMaxThreads) startThread();
    lock.unlock();
  }

  void startThread() {
    try {
      std::thread([self = shared_from_this()] { self->serve(); }).detach();
      threads++;
      summoned = true;
    } catch (const std::system_error&) {
      // The threads that there are will get to the job.
    }
  }

  void serve() {
    sigset_t everything;
    sigfillset(&everything);
    pthread_sigmask(SIG_BLOCK, &everything, nullptr);
    pthread_setname_np(pthread_self(), "dafs-storage");
    ActingAs::allowOnThisThread();

    std::unique_lock lock(mutex);
    summoned = false;
    while (!stopping) {
      if (ready.empty()) {
        sleeping++;
        wakeUp.wait(lock);
        sleeping--;
        summoned = false;
      } else {
        runNext(lock);
      }
    }
  }

  // Takes a place in the lane and in those above it, or queues the job at the first that is full.
  // True if the job is ready to run.
  bool enter(Lane* lane, Job job) {
    for (; lane != nullptr && lane->admitted < lane->width; lane = lane->parent.get()) {
      lane->admitted++;
    }
    std::deque<Job>& queue = lane == nullptr ? ready : lane->waiting;
    const auto place = job.isPromoted ? queue.begin() : queue.end();
    queue.insert(place, std::move(job));
    return lane == nullptr;
  }

  // Frees a place in the lane and in each parent lane before `end`, for the next waiting job.
  void leave(Lane* lane, const Lane* end) {
    for (; lane != end; lane = lane->parent.get()) {
      if (lane->waiting.empty()) {
        lane->admitted--;
        continue;
      }
      Job next = std::move(lane->waiting.front());
      lane->waiting.pop_front();
      enter(lane->parent.get(), std::move(next));
    }
  }

  void runNext(std::unique_lock<std::mutex>& lock) {
    Job job = std::move(ready.front());
    ready.pop_front();
    summon(lock);
    std::exchange(job.work, nullptr)();
    lock.lock();
    leave(job.lane.get(), nullptr);
    finished.push_back(job.id);
    hasFinished.store(true, std::memory_order_relaxed);
    if (ownerAsleep) wakeOwner(job.lane.get());
  }

  // Waking costs more than a small write does. So with a queue of them, the owner is woken when
  // half are done, or by the alarm in case the next one stalls.
  void wakeOwner(const Lane* lane) {
    if (lane != nullptr && lane->width == 1 && lane->waiting.size() > finished.size()) {
      if (finished.size() == 1) timerfd_settime(alarm.get(), 0, &kLatestReport, nullptr);
      return;
    }
    ownerAsleep = false;
    eventfd_write(doorbell.get(), 1);
  }
};

std::shared_ptr<WorkerPool::Lane> WorkerPool::makeLane(size_t width, std::shared_ptr<Lane> parent) {
  return std::make_shared<Lane>(Lane{width, std::move(parent), 0, {}});
}

WorkerPool::WorkerPool(Reactor& reactor)
    : reactor_(reactor),
      shared_(std::make_shared<Shared>()),
      doorbellWatch_(reactor, [this] { onWake(shared_->doorbell, doorbellWatch_); }),
      alarmWatch_(reactor, [this] { onWake(shared_->alarm, alarmWatch_); }) {
  doorbellWatch_.set(shared_->doorbell.get(), EPOLLIN);
  alarmWatch_.set(shared_->alarm.get(), EPOLLIN);
}

void WorkerPool::onWake(const Descriptor& cause, Reactor::Watch& watch) {
  eventfd_t count = 0;
  // A timer is read in the same way.
  if (eventfd_read(cause.get(), &count) < 0 && !meansTryAgain(errno)) {
    const int error = errno;
    watch.cancel();
    throw Failure::of(error, "cannot read the event descriptor of the storage threads");
  }
  reactor_.wake(*this);
}

bool WorkerPool::isIdle(const Lane& lane) const {
  const std::lock_guard lock(shared_->mutex);
  return lane.admitted == 0;
}

bool WorkerPool::needsOurCore(Instant now) const {
  // With four, a client, this thread and the pool can all run.
  static const bool areCoresFew = [] {
    cpu_set_t cores{};
    return sched_getaffinity(0, sizeof cores, &cores) == 0 && CPU_COUNT(&cores) < 4;
  }();
  return areCoresFew && !awaited_.empty() && now - lastSubmission_ < kBusyAfterSubmission;
}

WorkerPool::~WorkerPool() {
  reactor_.forget(*this);
  const std::lock_guard lock(shared_->mutex);
  shared_->stopping = true;
  shared_->wakeUp.notify_all();
}

void WorkerPool::submit(const std::shared_ptr<Lane>& lane, Task work, Task done,
                        std::optional<uint32_t> tag) {
  lastSubmission_ = Clock::now();
  awaited_.emplace(++lastJob_, Awaited{std::move(done), lane, tag});
  reactor_.wake(*this);
  std::unique_lock lock(shared_->mutex);
  shared_->ownerAsleep = false;
  if (!shared_->enter(lane.get(), {lastJob_, lane, std::move(work)})) return;
  if (shared_->threads == 0) shared_->startThread();
  // Where the system allows no thread at all, slow is better than stuck.
  if (shared_->threads == 0) return shared_->runNext(lock);
  shared_->summon(lock);
}

WorkerPool::AwaitedJobs::iterator WorkerPool::find(uint32_t tag) {
  return std::find_if(awaited_.begin(), awaited_.end(),
                      [tag](const auto& entry) { return entry.second.tag == tag; });
}

void WorkerPool::withdraw(uint32_t tag) {
  const auto awaited = find(tag);
  if (awaited == awaited_.end()) return;
  const std::shared_ptr<Lane>& lane = awaited->second.lane;
  std::unique_lock lock(shared_->mutex);
  std::optional<Job> job = extract(shared_->ready, awaited->first);
  if (job) shared_->leave(lane.get(), nullptr);
  for (Lane* each = lane.get(); each != nullptr && !job; each = each->parent.get()) {
    job = extract(each->waiting, awaited->first);
    if (job) shared_->leave(lane.get(), each);
  }
  shared_->summon(lock);
  if (job) awaited_.extract(awaited).mapped().done();
}

void WorkerPool::promote(uint32_t tag) {
  const auto awaited = find(tag);
  if (awaited == awaited_.end()) return;
  const auto moveToFront = [id = awaited->first](std::deque<Job>& queue) {
    std::optional<Job> job = extract(queue, id);
    if (!job) return;
    job->isPromoted = true;
    queue.push_front(std::move(*job));
  };
  const std::lock_guard lock(shared_->mutex);
  moveToFront(shared_->ready);
  for (Lane* lane = awaited->second.lane.get(); lane != nullptr; lane = lane->parent.get()) {
    moveToFront(lane->waiting);
  }
}

bool WorkerPool::poll() {
  if (!shared_->hasFinished.load(std::memory_order_relaxed)) return false;
  std::vector<uint64_t> finished;
  {
    const std::lock_guard lock(shared_->mutex);
    finished.swap(shared_->finished);
    shared_->hasFinished.store(false, std::memory_order_relaxed);
  }
  for (const uint64_t job : finished) awaited_.extract(job).mapped().done();
  return true;
}

bool WorkerPool::arm() {
  const std::lock_guard lock(shared_->mutex);
  return shared_->ownerAsleep = shared_->finished.empty();
}

}  // namespace dafs
