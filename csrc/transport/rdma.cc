#include "transport/rdma.h"

#include <algorithm>

namespace dafs {

size_t totalBytes(const RemoteList& buffers) {
  size_t total = 0;
  for (const RemoteBuffer& buffer : buffers) total += buffer.length;
  return total;
}

void withStaging(Connection& connection, size_t bytes, const StagingPool::Ready& ready) {
  bool taken = false;
  connection.guard([&] {
    connection.stage(bytes, ready);
    taken = true;
  });
  if (!taken) ready(std::nullopt);
}

void scatter(Connection& connection, const LocalBuffer& from, const RemoteList& to) {
  size_t offset = 0;
  for (RemoteBuffer part : to) {
    part.length = static_cast<uint32_t>(std::min<size_t>(part.length, from.bytes.size() - offset));
    if (part.length == 0) break;
    connection.guard([&] { connection.write(from.slice(offset, part.length), part); });
    offset += part.length;
  }
}

void gather(Connection& connection, const LocalBuffer& to, const RemoteList& from,
            Connection::Done done) {
  if (from.empty()) return done(true);
  size_t offset = 0;
  // Reads complete in order, and one that fails takes the later ones with it.
  for (const RemoteBuffer& part : from) {
    if (connection.isClosed()) return done(false);
    if (&part == &from.back())
      return connection.read(to.slice(offset, part.length), part, std::move(done));
    connection.read(to.slice(offset, part.length), part, [](bool /*whole*/) {});
    offset += part.length;
  }
}

}  // namespace dafs
