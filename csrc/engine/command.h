#pragma once

#include <cstdint>

namespace dafs {

// lib/transport/records.ts has the same numbers and layout. All but kSend end in a kDone
// completion. "Buffers" are `count` RemoteBuffers at the start of the payload. A "location" is an
// Identity and then names joined by '/', with `count` as its anchor depth.
enum class Operation : uint32_t {
  kSend = 1,         // connection; payload: the message
  kRdmaWrite = 2,    // connection; payload: buffers, then the bytes
  kRdmaRead = 3,     // connection; payload: buffers
  kReadInline = 4,   // file, position, count: bytes
  kReadDirect = 5,   // file, position, connection; payload: buffers
  kWriteInline = 6,  // file, position; payload: the bytes
  kWriteDirect = 7,  // file, position, connection; payload: buffers
  kSync = 8,         // file
  kCloseFile = 9,    // file
  kOpenRoot = 10,    // payload: a path
  kLookUp = 11,      // file; payload: location
  kReadLink = 12,    // file; payload: location
  kOpen = 13,        // file, flags: OpenFlag, argument: mode; payload: location
};

inline constexpr uint32_t kChecksummed = 1;  // in the flags of a direct transfer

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
