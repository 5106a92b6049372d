#pragma once

#include <sys/uio.h>

#include <optional>
#include <span>

namespace dafs::preload {

enum class Direction { kRead, kWrite };

// Does what readv(2), pwritev(2) and their kin do, past the kernel. It gives nothing if the call is
// for the kernel after all, and then errno and the file's offset are as they were.
std::optional<ssize_t> transfer(Direction direction, int fd, std::span<const iovec> parts,
                                std::optional<off_t> position) noexcept;

}  // namespace dafs::preload
