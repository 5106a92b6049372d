#pragma once

#include <cstdio>
#include <cstdlib>

#include "base/failure.h"

namespace dafs::fuzz {

// Ends the process if an invariant does not hold, which makes libFuzzer keep the input.
inline void invariant(bool holds, const char* claim) {
  if (holds) return;
  (void)std::fputs("Broken invariant: ", stderr);
  (void)std::fputs(claim, stderr);
  (void)std::fputs("\n", stderr);
  std::abort();
}

// The errno value of the Failure that `action` throws, or 0. Any other exception ends the process.
template <typename Action>
int errorOf(Action&& action) {
  try {
    action();
    return 0;
  } catch (const Failure& failure) {
    invariant(failure.error() != 0 && *failure.what() != '\0', "a failure names its cause");
    return failure.error();
  }
}

}  // namespace dafs::fuzz
