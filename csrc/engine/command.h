#pragma once

#include <cstdint>

#include "base/failure.h"

namespace dafs {

// lib/transport/records.ts has the same numbers and layout. From 2 to 8 they end in a kDone
// completion. "Buffers" are `count` RemoteBuffers at the start of the payload; in a direct transfer
// `argument` FileRanges may follow, to take the place of the position.
enum class Operation : uint32_t {
  kSend = 1,         // connection; payload: the message
  kRdmaWrite = 2,    // connection; payload: buffers, then the bytes
  kRdmaRead = 3,     // connection; payload: buffers
  kReadInline = 4,   // file, position, count: bytes
  kReadDirect = 5,   // file, position, connection; payload: buffers
  kWriteInline = 6,  // file, position; payload: the bytes
  kWriteDirect = 7,  // file, position, connection; payload: buffers
  kFileCall = 8,     // argument: a FileCall, whose own arguments are the payload
  kWithdraw = 9,  // argument: the tag of a transfer that is to fail if it still waits for a thread
  kPromote = 10,  // argument: the tag of one that is to go before others that wait
};

// The flags of a transfer.
inline constexpr uint32_t kChecksummed = 1;
inline constexpr uint32_t kAppend = 2;

inline void require(bool condition) {
  if (!condition) throw Failure(EINVAL, "malformed command");
}

// JavaScript writes these one after another, each followed by its payload, padded to 8 bytes.
struct Command {
  Operation operation;
  uint32_t payloadBytes;
  uint32_t tag;
  uint32_t connection;
  uint32_t file;
  uint32_t count;
  uint32_t flags;
  uint32_t argument;
  uint64_t position;
  uint32_t checksum;
  uint32_t unused;
};
static_assert(sizeof(Command) == 48);

}  // namespace dafs
