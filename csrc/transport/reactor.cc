#include "transport/reactor.h"

#include <sys/epoll.h>

#include <algorithm>
#include <array>

#include "base/failure.h"

namespace dafs {

void Reactor::Watch::set(int fd, uint32_t events) {
  if (fd == fd_ && events == events_) return;
  epoll_event event{.events = events, .data = {.ptr = this}};
  check(epoll_ctl(reactor_.descriptor(), fd_ < 0 ? EPOLL_CTL_ADD : EPOLL_CTL_MOD, fd, &event),
        "cannot watch a descriptor");
  fd_ = fd;
  events_ = events;
}

void Reactor::Watch::cancel() noexcept {
  // Closing the descriptor would not be enough while a forked child still holds a copy.
  // The call fails only if the descriptor is no longer in the set, which is what we want.
  if (fd_ >= 0) epoll_ctl(reactor_.descriptor(), EPOLL_CTL_DEL, std::exchange(fd_, -1), nullptr);
}

Reactor::Reactor() : epoll_(check(epoll_create1(EPOLL_CLOEXEC), "cannot create an event queue")) {}

void Reactor::wake(Poller& poller) {
  poller.quietSince_.reset();
  if (!std::exchange(poller.awake_, true)) awake_.push_back(&poller);
}

void Reactor::forget(Poller& poller) {
  if (!std::exchange(poller.awake_, false)) return;
  *std::find(awake_.begin(), awake_.end(), &poller) = nullptr;
  hasSleepers_ = true;
}

bool Reactor::pass(Instant now) {
  if (std::exchange(expectsEvents_, false)) eventsExpectedUntil_ = now + kQuietAfter;
  bool worked = false;
  if (now < eventsExpectedUntil_ || now - lastEventCheck_ >= kEventCheckPeriod) {
    lastEventCheck_ = now;
    worked = checkEvents();
  }
  // NOLINTNEXTLINE(modernize-loop-convert): polling one may wake another, which grows the list
  for (size_t index = 0; index < awake_.size(); index++) {
    Poller* poller = awake_[index];
    if (poller == nullptr) continue;
    if (poller->poll()) {
      poller->quietSince_.reset();
      worked = true;
    } else if (!poller->quietSince_) {
      poller->quietSince_ = now;
    } else if (now - *poller->quietSince_ > kQuietAfter && poller->arm()) {
      forget(*poller);
    }
  }
  dropSleepers();
  return worked;
}

bool Reactor::sleep() {
  // NOLINTNEXTLINE(modernize-loop-convert): as in pass()
  for (size_t index = 0; index < awake_.size(); index++) {
    Poller* poller = awake_[index];
    if (poller != nullptr && poller->arm()) forget(*poller);
  }
  dropSleepers();
  return awake_.empty();
}

bool Reactor::checkEvents() {
  std::array<epoll_event, 64> events;  // NOLINT(cppcoreguidelines-pro-type-member-init)
  const int count = epoll_wait(epoll_.get(), events.data(), events.size(), 0);
  // Only a program that closes descriptors which are not its own can cause this.
  if (count < 0 && errno != EINTR) check(count, "cannot read the event queue");
  for (int index = 0; index < count; index++) {
    auto* watch = static_cast<Watch*>(events[static_cast<size_t>(index)].data.ptr);
    if (watch->fd_ >= 0) watch->onReady_();
  }
  return count > 0;
}

void Reactor::dropSleepers() {
  if (std::exchange(hasSleepers_, false)) std::erase(awake_, nullptr);
}

}  // namespace dafs
