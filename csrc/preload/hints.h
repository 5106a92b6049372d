#pragma once

#include <array>
#include <atomic>
#include <cstdint>

// What is remembered of each descriptor number. It only ever sends a call to the kernel or makes us
// ask again, so it does no harm where a close has gone unseen.
namespace dafs::preload {

inline constexpr unsigned kMaxDescriptors = 65536;

struct Hint {
  std::atomic<uint16_t> callsToSkip;
  std::atomic<uint16_t> generation;  // changes when the number comes to mean another file
};

inline constinit std::array<Hint, kMaxDescriptors> hints{};

inline Hint* hintOf(int fd) {
  const auto index = static_cast<unsigned>(fd);
  return index < kMaxDescriptors ? &hints[index] : nullptr;
}

inline bool isKnownToBeLocal(int fd) {
  Hint* hint = hintOf(fd);
  if (hint == nullptr) return true;
  const uint16_t left = hint->callsToSkip.load(std::memory_order_relaxed);
  if (left > 0) hint->callsToSkip.store(static_cast<uint16_t>(left - 1), std::memory_order_relaxed);
  return left > 0;
}

inline void noteLocal(int fd) {
  constexpr uint16_t kCallsUntilNextLook = 1024;
  hintOf(fd)->callsToSkip.store(kCallsUntilNextLook, std::memory_order_relaxed);
}

inline void noteReplaced(int fd) {
  if (Hint* hint = hintOf(fd)) {
    hint->callsToSkip.store(0, std::memory_order_relaxed);
    hint->generation.fetch_add(1, std::memory_order_relaxed);
  }
}

}  // namespace dafs::preload
