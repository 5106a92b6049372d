#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>
#include <type_traits>

namespace dafs {

using Bytes = std::span<std::byte>;
using ConstBytes = std::span<const std::byte>;

inline constexpr size_t kKiB = 1024;
inline constexpr size_t kMiB = 1024 * kKiB;

constexpr size_t roundUp(size_t value, size_t unit) { return (value + unit - 1) / unit * unit; }

// Whether [offset, offset + length) lies within `size` bytes. Cannot overflow.
constexpr bool fitsWithin(uint64_t offset, uint64_t length, uint64_t size) {
  return offset <= size && length <= size - offset;
}

template <typename Plain>
ConstBytes bytesOf(const Plain& value) {
  static_assert(std::is_trivially_copyable_v<Plain>);
  return std::as_bytes(std::span(&value, 1));
}

inline ConstBytes bytesOfText(std::string_view text) { return std::as_bytes(std::span(text)); }

// Copies a structure out of memory that may be unaligned, or may change afterwards.
template <typename Plain>
Plain load(const std::byte* from) {
  static_assert(std::is_trivially_copyable_v<Plain>);
  Plain value;  // NOLINT(*-member-init): the next line fills it
  std::memcpy(&value, from, sizeof value);
  return value;
}

// memcpy that accepts an empty span.
inline void copyBytes(std::byte* to, ConstBytes from) {
  if (!from.empty()) std::memcpy(to, from.data(), from.size());
}

}  // namespace dafs
