#include "preload/lane.h"

#include <sys/ioctl.h>

#include "preload/hints.h"
#include "preload/private_descriptors.h"

namespace dafs::preload {
namespace {

constexpr size_t kMaxKnownFiles = 1024;
constexpr size_t kMaxSessions = 4;
// Getting a pass and losing it costs about as much as this many calls gain.
constexpr uint32_t kCallsWorthAPass = 8;
constexpr uint32_t kMaxPenalty = 1023;
constexpr Duration kFirstPause = std::chrono::milliseconds(100);
constexpr Duration kMaxPause = std::chrono::minutes(1);

std::optional<Errand> ask(int fd, ErrandKind kind, Errand errand = {}) {
  errand.kind = static_cast<uint32_t>(kind);
  return ioctl(fd, kErrandCommand, &errand) == 0 ? std::optional(errand) : std::nullopt;
}

void giveUpPass(Lane::Way& way) {
  way.penalty = way.calls >= kCallsWorthAPass ? 0 : std::min(2 * way.penalty + 1, kMaxPenalty);
  way.callsToSkip = way.penalty;
  way.calls = 0;
  way.pass.reset();
}

}  // namespace

Lane::Way* Lane::wayFor(int fd, const struct statx& file, Direction direction) {
  if (files_.size() > kMaxKnownFiles) files_.clear();
  Known& known = files_[fd];
  const uint16_t generation = hintOf(fd)->generation.load(std::memory_order_relaxed);
  // A pass is good only while its file is open, and so while no other can have its inode number.
  if (known.generation != generation || known.device != file.stx_dev_minor ||
      known.inode != file.stx_ino) {
    known = {generation, file.stx_dev_minor, file.stx_ino, {}};
  }
  const bool isWrite = direction == Direction::kWrite;
  Way& way = known.ways[isWrite ? 1 : 0];
  if (way.callsToSkip > 0) {
    way.callsToSkip--;
    return nullptr;
  }
  if (!way.pass) {
    way.pass = ask(fd, isWrite ? ErrandKind::kWritePass : ErrandKind::kReadPass);
  }
  if (way.pass && sessionFor(fd, way.pass->route) != nullptr) return &way;
  giveUpPass(way);
  return nullptr;
}

SideSession* Lane::sessionFor(int fd, uint64_t route) {
  for (SideSession& session : sessions_) {
    if (session.invitation().route == route) return &session;
  }
  if (Clock::now() < unreachableUntil_ || isBorrowingMemory()) return nullptr;
  const std::optional<Errand> invitation = ask(fd, ErrandKind::kInvitation);
  if (!invitation || invitation->route != route) return nullptr;
  try {
    if (sessions_.size() == kMaxSessions) sessions_.pop_back();
    std::optional<RdmaSetUp> setUp;
    if (invitation->transport == static_cast<uint32_t>(TransportKind::kRdma)) {
      setUp.emplace(*process());
    }
    SideSession& session = sessions_.emplace_front(*invitation);
    pause_ = {};
    return &session;
  } catch (const std::exception&) {
    // Without a side session, calls go through the mount, which reports any failure itself.
    pause_ = std::clamp(4 * pause_, kFirstPause, kMaxPause);
    unreachableUntil_ = Clock::now() + pause_;
    return nullptr;
  }
}

Lane::Outcome Lane::move(int fd, Way& way, Direction direction, uint64_t position, Parts parts) {
  SideSession* session = way.pass ? sessionFor(fd, way.pass->route) : nullptr;
  if (session == nullptr) return {};
  Outcome outcome;
  try {
    outcome.bytes = direction == Direction::kRead ? session->read(*way.pass, position, parts)
                                                  : session->write(*way.pass, position, parts);
  } catch (const std::exception&) {
    // The caller repeats the transfer through the mount, which reports any failure itself.
    const Errand invitation = session->invitation();
    sessions_.remove_if([session](const SideSession& each) { return &each == session; });
    // Or the write could land after the mount has repeated it, and over a later one.
    if (direction == Direction::kWrite && !ask(fd, ErrandKind::kDismissal, invitation)) {
      outcome.error = EIO;
    }
  }
  if (outcome.bytes) {
    way.calls = std::min(way.calls + 1, kCallsWorthAPass);
  } else {
    giveUpPass(way);
  }
  return outcome;
}

}  // namespace dafs::preload
