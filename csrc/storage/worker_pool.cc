#include "storage/worker_pool.h"

#include <pthread.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <csignal>
#include <deque>
#include <mutex>
#include <thread>
#include <vector>

#include "base/failure.h"

namespace dafs {
namespace {

constexpr size_t kMaxThreads = 64;

struct Job {
  uint64_t id = 0;
  std::shared_ptr<WorkerPool::Lane> lane;
  WorkerPool::Task work;
};

}  // namespace

struct WorkerPool::Lane {
  size_t width = 0;
  size_t admitted = 0;
  std::deque<Job> waiting;
};

// What the threads and the pool have in common. Whichever of them ends last destroys it.
struct WorkerPool::Shared : std::enable_shared_from_this<Shared> {
  Descriptor doorbell{check(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "cannot create an eventfd")};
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

  void runNext(std::unique_lock<std::mutex>& lock) {
    Job job = std::move(ready.front());
    ready.pop_front();
    summon(lock);
    std::exchange(job.work, nullptr)();
    lock.lock();
    if (job.lane && job.lane->waiting.empty()) {
      job.lane->admitted--;
    } else if (job.lane) {
      ready.push_back(std::move(job.lane->waiting.front()));
      job.lane->waiting.pop_front();
      ready.back().lane = job.lane;
    }
    finished.push_back(job.id);
    hasFinished.store(true, std::memory_order_relaxed);
    if (std::exchange(ownerAsleep, false)) eventfd_write(doorbell.get(), 1);
  }
};

std::shared_ptr<WorkerPool::Lane> WorkerPool::makeLane(size_t width) {
  return std::make_shared<Lane>(Lane{width, 0, {}});
}

WorkerPool::WorkerPool(Reactor& reactor)
    : reactor_(reactor), shared_(std::make_shared<Shared>()), watch_(reactor, [this] {
        eventfd_t count = 0;
        eventfd_read(shared_->doorbell.get(), &count);
        reactor_.wake(*this);
      }) {
  watch_.set(shared_->doorbell.get(), EPOLLIN);
}

WorkerPool::~WorkerPool() {
  reactor_.forget(*this);
  const std::lock_guard lock(shared_->mutex);
  shared_->stopping = true;
  shared_->wakeUp.notify_all();
}

void WorkerPool::submit(const std::shared_ptr<Lane>& lane, Task work, Task done,
                        std::optional<uint32_t> tag) {
  awaited_.emplace(++lastJob_, Awaited{std::move(done), lane, tag});
  reactor_.wake(*this);
  std::unique_lock lock(shared_->mutex);
  shared_->ownerAsleep = false;
  if (lane && lane->admitted == lane->width) {
    return lane->waiting.push_back({lastJob_, nullptr, std::move(work)});
  }
  if (lane) lane->admitted++;
  shared_->ready.push_back({lastJob_, lane, std::move(work)});
  if (shared_->threads == 0) shared_->startThread();
  // Where the system allows no thread at all, slow is better than stuck.
  if (shared_->threads == 0) return shared_->runNext(lock);
  shared_->summon(lock);
}

template <typename Action>
void WorkerPool::ifWaiting(uint32_t tag, Action action) {
  const auto hasTag = [tag](const auto& entry) { return entry.second.tag == tag; };
  const auto awaited = std::find_if(awaited_.begin(), awaited_.end(), hasTag);
  if (awaited == awaited_.end() || !awaited->second.lane) return;
  const std::lock_guard lock(shared_->mutex);
  std::deque<Job>& waiting = awaited->second.lane->waiting;
  const auto job = std::find_if(waiting.begin(), waiting.end(),
                                [&](const Job& each) { return each.id == awaited->first; });
  if (job != waiting.end()) action(waiting, job);
}

void WorkerPool::withdraw(uint32_t tag) {
  Job taken;
  ifWaiting(tag, [&](std::deque<Job>& waiting, const std::deque<Job>::iterator& job) {
    taken = std::move(*job);
    waiting.erase(job);
  });
  if (taken.id != 0) awaited_.extract(taken.id).mapped().done();
}

void WorkerPool::promote(uint32_t tag) {
  ifWaiting(tag, [](std::deque<Job>& waiting, const std::deque<Job>::iterator& job) {
    std::rotate(waiting.begin(), job, job + 1);
  });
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
