#include "engine/engine.h"

namespace dafs {
namespace {

using namespace std::chrono_literals;

// The longest that one poll keeps the JavaScript thread, give or take one transfer.
constexpr Duration kSlice = 250us;
// While queued reads keep producing completions, the peers are still looked at this often.
constexpr Duration kPassPeriod = 20us;

}  // namespace

Engine::Engine()
    : commands_(std::make_shared<Mapping>(2 * kMaxTransferBytes)),
      network_(reactor_, completions_),
      pool_(reactor_),
      files_(completions_, pool_),
      reads_(completions_, pool_),
      writes_(completions_, pool_),
      dispatcher_(network_, pool_, files_, reads_, writes_) {}

Engine::~Engine() {
  for (const auto& [id, mount] : mounts_) mount->stop();
  network_.shutDown();
}

void Engine::execute(size_t commandBytes) {
  if (commandBytes > commands_->bytes().size()) throw Failure(EINVAL, "malformed command");
  dispatcher_.execute(commands_->bytes().first(commandBytes));
}

void Engine::submit(size_t commandBytes) {
  execute(commandBytes);
  network_.flush();
}

// Flushing comes first, so that the data of a read leaves with its reply, in the next poll.
bool Engine::step(Instant now) {
  bool worked = network_.flush();
  worked |= reads_.run();
  if (completions_.empty() || now - lastPass_ >= kPassPeriod) {
    lastPass_ = now;
    worked |= reactor_.pass(now);
  }
  reactor_.sweep();
  return worked || network_.hasUnflushed();
}

int32_t Engine::glance(size_t commandBytes) {
  completions_.recycle();
  submit(commandBytes);
  reads_.run();
  return completions_.empty() ? kBusy : static_cast<int32_t>(completions_.publish());
}

int32_t Engine::poll(size_t commandBytes, bool maySpin) {
  completions_.recycle();
  execute(commandBytes);
  const Instant start = Clock::now();
  std::optional<Instant> idleSince;
  for (Instant now = start;;) {
    const bool worked = step(now);
    if (!completions_.empty()) {
      spin_.noteWork(now);
      return static_cast<int32_t>(completions_.publish());
    }
    now = Clock::now();
    if (worked || !idleSince) idleSince = now;
    maySpin = maySpin && !pool_.needsOurCore(now);
    if (!worked && !(maySpin && spin_.keepSpinning(*idleSince, now)) && reactor_.sleep()) {
      if (maySpin) spin_.noteSleep(*idleSince);
      return kAsleep;
    }
    if (now - start >= kSlice) return kBusy;
  }
}

}  // namespace dafs
