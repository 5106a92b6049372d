#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "base/clock.h"
#include "base/descriptor.h"
#include "base/pinned.h"

namespace dafs {

// A source of work that can be looked at without a system call: a ring, a completion queue.
class Poller : Pinned {
 public:
  virtual ~Poller() = default;
  // Does a bounded amount of work. True if there was any.
  virtual bool poll() = 0;
  // Asks to be woken through a descriptor from now on. False if work slipped in meanwhile.
  virtual bool arm() = 0;

 private:
  friend class Reactor;
  bool awake_ = false;
  std::optional<Instant> quietSince_;
};

// Finds the work of one thread. Busy pollers are polled; quiet ones cost nothing until their
// descriptor fires. One epoll descriptor stands for all of them in the thread's event loop.
class Reactor : Pinned {
 public:
  // Calls back while a descriptor is ready. Must be cancelled before the descriptor is closed,
  // and must outlive the pass in which it is cancelled (see Reactor::bury). A callback that cannot
  // make the descriptor stop being ready must cancel the watch, or the thread would spin.
  class Watch : Pinned {
   public:
    Watch(Reactor& reactor, std::function<void()> onReady)
        : reactor_(reactor), onReady_(std::move(onReady)) {}
    ~Watch() { cancel(); }
    void set(int fd, uint32_t events);
    void cancel() noexcept;

   private:
    friend class Reactor;
    Reactor& reactor_;
    std::function<void()> onReady_;
    int fd_ = -1;
    uint32_t events_ = 0;
  };

  Reactor();

  [[nodiscard]] int descriptor() const { return epoll_.get(); }

  // Polls `poller` in every pass, until it has been quiet for a while.
  void wake(Poller& poller);
  void forget(Poller& poller);
  // Says that an answer is due on a socket, so that descriptors are checked in every pass.
  void expectEvents() { expectsEvents_ = true; }
  // Keeps `object` alive until no pass can still be inside it.
  void bury(std::shared_ptr<void> object) { buried_.push_back(std::move(object)); }
  void sweep() { buried_.clear(); }

  // One look at everything that is awake. True if anything had work.
  bool pass(Instant now);
  // Arms every poller. True if the thread may now block on descriptor().
  bool sleep();
  // Says that descriptor() was seen ready.
  void noteReady() { lastEventCheck_ = {}; }

 private:
  static constexpr Duration kQuietAfter = std::chrono::milliseconds(1);
  static constexpr Duration kEventCheckPeriod = std::chrono::microseconds(100);

  bool checkEvents();
  void dropSleepers();

  Descriptor epoll_;
  std::vector<Poller*> awake_;  // null where one has just left
  bool hasSleepers_ = false;
  bool expectsEvents_ = false;
  Instant lastEventCheck_;
  Instant eventsExpectedUntil_;
  std::vector<std::shared_ptr<void>> buried_;
};

}  // namespace dafs
