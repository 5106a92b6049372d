#include "transport/spin_policy.h"

#include <sched.h>

#include <algorithm>

namespace dafs {
namespace {

using namespace std::chrono_literals;

constexpr Duration kMinSpin = 50us;
constexpr Duration kMaxSpin = 200us;
// The core is offered to others this often, in case the peer is waiting for it. A yield is a system
// call, during which an answer goes unseen, so it is rare until one shows that the core is shared.
constexpr Duration kYieldPeriod = 25us;
// A yield that takes this long has let somebody else run.
constexpr Duration kSharedCore = 5us;
// A yield that takes this long gave a whole time slice to a stranger.
constexpr Duration kLostCore = 500us;
constexpr Duration kMinPenalty = 1ms;
// Long enough that trying again costs a tenth, and short enough not to outlast a compiler thread.
constexpr Duration kMaxPenalty = 32ms;

}  // namespace

bool SpinPolicy::keepSpinning(Instant idleSince, Instant now) {
  if (now - idleSince >= limit_ || now < suspendedUntil_) return false;
  if (sharesCore_ || now - std::max(idleSince, lastYield_) >= kYieldPeriod) {
    sched_yield();  // It always succeeds on Linux.
    lastYield_ = Clock::now();
    sharesCore_ = lastYield_ - now > kSharedCore;
    if (lastYield_ - now > kLostCore) backOff(lastYield_);
  }
  return true;
}

// On a busy machine sleeping is faster: the scheduler favours a thread that has just been woken.
void SpinPolicy::backOff(Instant now) {
  const bool isRepeated = now - suspendedUntil_ < 10 * kMinPenalty + penalty_;
  penalty_ = isRepeated ? std::min(penalty_ * 2, kMaxPenalty) : kMinPenalty;
  suspendedUntil_ = now + penalty_;
}

// The limit grows when a longer poll would have caught the answer, and shrinks when none would.
void SpinPolicy::noteWork(Instant now) {
  if (!waitingSince_) return;
  if (now - *waitingSince_ <= kMaxSpin) {
    limit_ = std::clamp(limit_ * 2, kMinSpin, kMaxSpin);
  } else {
    limit_ = limit_ > kMinSpin ? limit_ / 2 : Duration::zero();
  }
  waitingSince_.reset();
}

}  // namespace dafs
