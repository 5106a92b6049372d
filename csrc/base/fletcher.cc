#include "base/fletcher.h"

#include <algorithm>
#include <array>
#include <bit>

namespace dafs {
namespace {

static_assert(std::endian::native == std::endian::little, "only little-endian hosts are supported");

constexpr uint64_t kModulus = 65535;
constexpr size_t kLanes = 16;
constexpr size_t kRowBytes = kLanes * sizeof(uint16_t);
constexpr size_t kRowsPerBlock = 256;  // few enough that a lane's sums fit in 32 bits

// The draft subtracts the modulus only from sums that exceed it, so a sum never returns to zero.
uint64_t reduce(uint64_t sum) { return sum == 0 ? 0 : (sum - 1) % kModulus + 1; }

struct Sums {
  uint64_t first = 0x0101;
  uint64_t second = 0;

  void addWord(uint64_t word) {
    first += word;
    second += first;
  }

  // Sums each column of words by itself, which the compiler turns into vector instructions.
  void addRows(const std::byte* data, size_t rows) {
    std::array<uint32_t, kLanes> firsts{};
    std::array<uint32_t, kLanes> seconds{};
    for (size_t row = 0; row < rows; row++) {
      const auto words = load<std::array<uint16_t, kLanes>>(data + row * kRowBytes);
      for (size_t lane = 0; lane < kLanes; lane++) {
        firsts[lane] += words[lane];
        seconds[lane] += firsts[lane];
      }
    }
    second += first * rows * kLanes;
    for (size_t lane = 0; lane < kLanes; lane++) {
      first += firsts[lane];
      second += uint64_t{seconds[lane]} * kLanes - uint64_t{firsts[lane]} * lane;
    }
    first = reduce(first);
    second = reduce(second);
  }
};

}  // namespace

uint32_t fletcher32(ConstBytes data) {
  Sums sums;
  while (data.size() >= kRowBytes) {
    const size_t rows = std::min(data.size() / kRowBytes, kRowsPerBlock);
    sums.addRows(data.data(), rows);
    data = data.subspan(rows * kRowBytes);
  }
  for (; data.size() >= 2; data = data.subspan(2)) sums.addWord(load<uint16_t>(data.data()));
  if (!data.empty()) sums.addWord(load<uint8_t>(data.data()));
  return static_cast<uint32_t>(reduce(sums.second) | reduce(sums.first) << 16);
}

}  // namespace dafs
