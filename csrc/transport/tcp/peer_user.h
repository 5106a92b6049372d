#pragma once

#include <cstdint>

#include "transport/socket.h"

namespace dafs::tcp {

// A socket for asking the kernel about others. A listener keeps one, since it could not open it
// when the process is out of descriptors. Not valid where the kernel has none.
Descriptor openSocketQueries();

// The user who owns the other end of a TCP connection, as the kernel reports it. kUnknownUser if
// that end is on another host or in another network namespace, or has been closed.
uint32_t peerUser(const Descriptor& kernel, const SocketAddress& own, const SocketAddress& peer);

}  // namespace dafs::tcp
