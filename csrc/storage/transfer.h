#pragma once

#include "storage/file_ranges.h"
#include "transport/rdma.h"

namespace dafs {

// A movement of bytes between a file and a peer's memory, or a message.
struct Transfer {
  uint32_t tag = 0;
  std::shared_ptr<File> file;
  FileRanges ranges;
  size_t length = 0;
  // Null for an inline transfer, whose bytes are in the command or the completion.
  std::shared_ptr<Connection> connection;
  RemoteList remote;
  bool checksummed = false;
  uint32_t checksum = 0;  // what a write's data must sum to
  bool appends = false;
  bool isUncached = false;  // it has been tried

  // The peer's memory as our own, where the provider can do that.
  struct Mapped {
    std::vector<iovec> parts;
    std::vector<std::shared_ptr<void>> holders;

    void clear() {
      parts.clear();
      holders.clear();
    }
  };

  // False if the data must be staged instead, or a bad key has just broken the connection.
  // A checksum must cover what we really read or write, which the peer could change under us.
  bool mapInto(Mapped& mapped) const {
    mapped.clear();
    if (checksummed) return false;
    connection->guard([&] {
      for (const RemoteBuffer& buffer : remote) {
        std::optional<HeldBytes> held = connection->map(buffer);
        if (!held) return;
        mapped.parts.push_back({held->bytes.data(), held->bytes.size()});
        mapped.holders.push_back(std::move(held->holder));
      }
    });
    return !connection->isClosed() && mapped.parts.size() == remote.size();
  }

  [[nodiscard]] Completion completion(const IoResult& result, uint32_t sum = 0) const {
    return {.id = tag,
            .error = result.error,
            .value = static_cast<uint32_t>(result.bytes),
            .flags = result.endOfFile ? kEndOfFile : 0,
            .checksum = sum};
  }
};

inline constexpr IoResult kConnectionLost{ECONNRESET};
// The result of a transfer until the pool has run it.
inline constexpr IoResult kWithdrawn{ECANCELED};

// Bytes of our own as a one-part list.
inline Transfer::Mapped partsOf(Bytes bytes, std::shared_ptr<void> holder) {
  return {{{bytes.data(), bytes.size()}}, {std::move(holder)}};
}

}  // namespace dafs
