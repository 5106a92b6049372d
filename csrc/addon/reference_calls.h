#pragma once

#include <napi.h>

#include <functional>

#include "engine/engine.h"

namespace dafs {

// Adds the functions of `References` in types/addon.d.ts. `engine` throws unless one is running.
void exportReferenceCalls(Napi::Object exports, const std::function<Engine&()>& engine);

}  // namespace dafs
