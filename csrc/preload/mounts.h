#pragma once

#include <sys/stat.h>

#include "preload/process.h"

namespace dafs::preload {

// Whether the file of this descriptor, which has this status, is a regular one on a DAFS mount.
bool isOnMount(Process& process, int fd, const struct statx& status);

}  // namespace dafs::preload
