#pragma once

#include <fuzzer/FuzzedDataProvider.h>

#include <vector>

#include "base/bytes.h"
#include "invariant.h"

namespace dafs::fuzz {

// libFuzzer's input, read as a series of decisions.
class Choices : public FuzzedDataProvider {
 public:
  using FuzzedDataProvider::FuzzedDataProvider;

  bool any() { return remaining_bytes() > 0; }
  uint32_t upTo(size_t most) { return ConsumeIntegralInRange(0U, static_cast<uint32_t>(most)); }

  // A number within `limit`, beside it, just below zero, or anything: where range checks go wrong.
  uint64_t around(uint64_t limit) {
    switch (upTo(5)) {
      case 0:
      case 1:
        return upTo(31);
      case 2:
        return ConsumeIntegralInRange<uint64_t>(0, limit);
      case 3:
        return limit + upTo(4) - 2;
      case 4:
        return UINT64_MAX - upTo(31);
      default:
        return ConsumeIntegral<uint64_t>();
    }
  }

  // Up to 2 MiB that cost the input one byte, and in which a shift or a mix-up shows.
  ConstBytes filler(size_t length) {
    static const std::vector<std::byte> noise = makeNoise();
    return ConstBytes(noise).subspan(upTo(255), length);
  }

 private:
  [[clang::no_sanitize("coverage")]] static std::vector<std::byte> makeNoise() {
    std::vector<std::byte> noise(2 * kMiB + 256);
    std::byte* next = noise.data();
    for (uint32_t state = 1, left = 2 * kMiB + 256; left > 0; left--) {
      state = state * 1664525 + 1013904223;
      *next++ = static_cast<std::byte>(state >> 24);
    }
    return noise;
  }
};

inline bool same(ConstBytes a, ConstBytes b) {
  return a.size() == b.size() && (a.empty() || std::memcmp(a.data(), b.data(), a.size()) == 0);
}

// The models' range check, by other means than fitsWithin.
inline bool isInside(uint64_t offset, uint64_t length, uint64_t size) {
  uint64_t end = 0;
  return !__builtin_add_overflow(offset, length, &end) && end <= size;
}

}  // namespace dafs::fuzz
