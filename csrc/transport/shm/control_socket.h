#pragma once

#include <optional>

#include "base/bytes.h"
#include "base/descriptor.h"

namespace dafs::shm {

enum class PacketKind : uint32_t {
  kRings = 1,     // first from the connecting side, with the rings' memory. value: version
  kSlab = 2,      // with a slab's memory. value: its number
  kDoorbell = 3,  // look at the rings
  kView = 4,      // from the accepting side, with a file. value: its key
};

struct Packet {
  PacketKind kind;
  uint32_t value;
  Descriptor memory;
};

// The Unix socket beside the rings. It carries descriptors and doorbells, and its end is how
// each side learns that the other has gone.
class ControlSocket {
 public:
  explicit ControlSocket(Descriptor socket) : socket_(std::move(socket)) {}

  [[nodiscard]] int descriptor() const { return socket_.get(); }

  // False if the socket is full.
  [[nodiscard]] bool sendMemory(PacketKind kind, uint32_t value, int memory) const;
  void ring() const;
  // Nothing if no packet waits, or if the peer has gone: see ended().
  std::optional<Packet> receive();
  [[nodiscard]] bool ended() const { return ended_; }
  // Asks the kernel, and receives nothing.
  [[nodiscard]] bool peerHasGone() const;
  void close();

 private:
  Descriptor socket_;
  bool ended_ = false;
};

}  // namespace dafs::shm
