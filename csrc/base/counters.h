#pragma once

#include <cstdint>

namespace dafs {

// What one polling thread has done, for benchmarks and tests. types/addon.d.ts explains each.
struct Counters {
  uint64_t mappedReads = 0;
  uint64_t bytesStaged = 0;
  uint64_t workRequests = 0;
  uint64_t receives = 0;
  uint64_t completions = 0;
  uint64_t registrations = 0;
};

inline Counters& counters() {
  thread_local Counters ofThisThread;
  return ofThisThread;
}

}  // namespace dafs
