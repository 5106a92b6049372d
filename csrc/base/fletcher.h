#pragma once

#include "base/bytes.h"

namespace dafs {

// The checksum of draft section 3.2.5, as the little-endian reading of its four wire bytes.
// Those bytes are the same in both byte orders; lib/protocol/checksum.ts says why.
uint32_t fletcher32(ConstBytes data);

}  // namespace dafs
