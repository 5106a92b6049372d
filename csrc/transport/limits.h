#pragma once

#include "base/bytes.h"

// What every provider can carry. lib/transport/limits.ts has the same numbers.
namespace dafs {

inline constexpr size_t kMaxMessageBytes = 8 * kKiB;
inline constexpr size_t kMaxTransferBytes = 1 * kMiB;
inline constexpr uint32_t kMaxReceiveDepth = 256;
inline constexpr size_t kMaxRegions = 65536;

// A peer that keeps to its credits never leaves more than this waiting to be sent to it.
inline constexpr size_t kMaxBacklogBytes = 2 * kMaxMessageBytes * kMaxReceiveDepth;

// Each provider opens with these two, so that a stranger is told apart from a peer.
inline constexpr uint32_t kTransportMagic = 0x53464144;  // "DAFS" in little-endian memory
inline constexpr uint32_t kTransportVersion = 1;

}  // namespace dafs
