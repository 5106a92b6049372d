#pragma once

#include "base/bytes.h"

// Reading a mapped file raises SIGBUS where the file has been cut short, or its disk fails.
namespace dafs {

// Installs our handler on the first call. False if something else has taken its place since.
bool busGuardIsInPlace();

// Calls `action(context)`, and returns false if it stopped at a SIGBUS within `mapped`. It is left
// by a jump then, so it must own nothing. Any other SIGBUS goes to the handler that was there
// before.
bool guardBus(ConstBytes mapped, void (*action)(void*), void* context);

template <typename Action>
bool guardBus(ConstBytes mapped, Action action) {
  return guardBus(
      mapped, [](void* context) { (*static_cast<Action*>(context))(); }, &action);
}

}  // namespace dafs
