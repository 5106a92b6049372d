#pragma once

#include <napi.h>

#include <functional>

#include "engine/engine.h"

namespace dafs {

// Adds the functions of `Fuse` in types/addon.d.ts.
void exportFuseCalls(Napi::Object exports, const std::function<Engine&()>& engine);

}  // namespace dafs
