#pragma once

#include <napi.h>

namespace dafs {

// Adds the functions that find out who somebody is. They need no engine.
void exportIdentityCalls(Napi::Object exports);

}  // namespace dafs
