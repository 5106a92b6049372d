#pragma once

#include <optional>

#include "base/clock.h"

namespace dafs {

// Decides how long to poll before sleeping. Polling saves a wake-up when the answer is near, and
// is pure loss when it is far or when someone else needs the core.
class SpinPolicy {
 public:
  // Whether to look again, having found nothing since `idleSince`. May give the core away.
  bool keepSpinning(Instant idleSince, Instant now);
  // Says that the thread sleeps, and would have liked an answer since `idleSince`.
  void noteSleep(Instant idleSince) { waitingSince_ = waitingSince_.value_or(idleSince); }
  void noteWork(Instant now);

 private:
  void backOff(Instant now);

  Duration limit_ = std::chrono::microseconds(50);
  std::optional<Instant> waitingSince_;
  Instant lastYield_;
  bool sharesCore_ = false;
  Duration penalty_{};
  Instant suspendedUntil_;
};

}  // namespace dafs
