#pragma once

#include <cstdint>

namespace dafs::tcp {

// The user who owns the other end of a TCP connection, as the kernel reports it. kUnknownUser if
// that end is on another host or in another network namespace, or has been closed.
uint32_t peerUser(int socket);

}  // namespace dafs::tcp
