#pragma once

#include <vector>

#include "transport/provider.h"

// RDMA between one local buffer and a list of remote ones, on any provider. A failure breaks the
// connection; nothing here throws.
namespace dafs {

using RemoteList = std::vector<RemoteBuffer>;

size_t totalBytes(const RemoteList& buffers);

// Calls `ready` with a staging buffer, or with nothing if the connection breaks first.
void withStaging(Connection& connection, size_t bytes, const StagingPool::Ready& ready);

// Writes `from` over the start of the list. A message sent afterwards arrives after it.
void scatter(Connection& connection, const LocalBuffer& from, const RemoteList& to);

// Reads the whole list into `to`.
void gather(Connection& connection, const LocalBuffer& to, const RemoteList& from,
            Connection::Done done);

}  // namespace dafs
