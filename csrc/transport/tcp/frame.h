#pragma once

#include "transport/buffers.h"

namespace dafs::tcp {

enum class FrameKind : uint8_t {
  kHello = 1,         // first from each side. key: magic; address: version
  kMessage = 2,       // a message follows
  kWrite = 3,         // bytes follow, to be placed at key and address
  kReadRequest = 4,   // asks for the bytes at key and address
  kReadResponse = 5,  // the bytes of the oldest unanswered request follow
};

// 16 bytes, little-endian. docs/transports.md describes the framing.
struct FrameHeader {
  uint32_t kindAndLength = 0;
  uint32_t key = 0;
  uint64_t address = 0;

  static FrameHeader of(FrameKind kind, const RemoteBuffer& buffer) {
    return {static_cast<uint32_t>(kind) | buffer.length << 8, buffer.key, buffer.address};
  }
  static FrameHeader of(FrameKind kind, size_t length) {
    return of(kind, RemoteBuffer{.length = static_cast<uint32_t>(length)});
  }

  [[nodiscard]] FrameKind kind() const { return static_cast<FrameKind>(kindAndLength & 0xff); }
  [[nodiscard]] uint32_t length() const { return kindAndLength >> 8; }
  [[nodiscard]] RemoteBuffer buffer() const { return {address, length(), key}; }
};
static_assert(sizeof(FrameHeader) == 16);

}  // namespace dafs::tcp
