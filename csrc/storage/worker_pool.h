#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <unordered_map>

#include "transport/reactor.h"

namespace dafs {

// Threads for whatever may wait for a disk, started as they are needed and bounded in number.
// They are not libuv's four, and nobody joins them: a stalled disk cannot hold up an exit.
class WorkerPool final : public Poller {
 public:
  using Task = std::function<void()>;

  // Lets at most so many jobs run at once, in their order of arrival. With one for each file, a
  // file that stalls cannot take all the threads. A job needs a place in the parent lane too.
  struct Lane;
  static std::shared_ptr<Lane> makeLane(size_t width, std::shared_ptr<Lane> parent = nullptr);

  explicit WorkerPool(Reactor& reactor);
  ~WorkerPool() override;

  // Runs `work` on some thread, and then `done` on this one. `work` is destroyed on that thread,
  // perhaps after this pool, so it must own what it touches, and own nothing of a connection.
  void submit(const std::shared_ptr<Lane>& lane, Task work, Task done,
              std::optional<uint32_t> tag = std::nullopt);
  // These affect the job with this tag only until a thread takes it. One that is withdrawn is
  // done at once, without its work.
  void withdraw(uint32_t tag);
  void promote(uint32_t tag);

  [[nodiscard]] bool isIdle(const Lane& lane) const;
  // Whether polling would take time from jobs that wait.
  [[nodiscard]] bool needsOurCore(Instant now) const;

  bool poll() override;
  bool arm() override;

 private:
  struct Shared;
  struct Awaited {
    Task done;
    std::shared_ptr<Lane> lane;
    std::optional<uint32_t> tag;
  };

  using AwaitedJobs = std::unordered_map<uint64_t, Awaited>;

  AwaitedJobs::iterator find(uint32_t tag);
  void onWake(const Descriptor& cause, Reactor::Watch& watch);

  Reactor& reactor_;
  std::shared_ptr<Shared> shared_;
  Reactor::Watch doorbellWatch_;
  Reactor::Watch alarmWatch_;
  AwaitedJobs awaited_;
  uint64_t lastJob_ = 0;
  Instant lastSubmission_;
};

}  // namespace dafs
