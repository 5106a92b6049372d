#pragma once

#include <array>
#include <atomic>
#include <functional>

#include "base/clock.h"
#include "transport/references.h"
#include "transport/shm/control_socket.h"

namespace dafs::shm {

// Follows the rings in their memory. The accepting side writes it, and never reads it.
using Tokens = std::array<std::atomic<uint32_t>, Views::kSlots>;

class SharedViews final : public Views {
 public:
  // `receivePacket` takes the next from the socket, and tells whether there was one.
  SharedViews(Tokens& tokens, const ControlSocket& socket, std::function<bool()> receivePacket)
      : tokens_(tokens), socket_(socket), receivePacket_(std::move(receivePacket)) {}

  bool offer(uint32_t key, int descriptor) override;
  void setToken(uint32_t key, uint32_t token) override { tokens_[key % kSlots].store(token); }
  Descriptor take(uint32_t key) override;
  std::vector<Descriptor> takeAbandoned() override;
  bool stands(uint32_t key, uint32_t token) override;

  void onOffer(Packet packet);
  void withdrawAll();

 private:
  struct Offered {
    uint32_t key = 0;
    Descriptor file;
  };

  Tokens& tokens_;
  const ControlSocket& socket_;
  std::function<bool()> receivePacket_;
  std::unique_ptr<std::array<Offered, kSlots>> offered_;
  Instant peerSeenAt_;
};

}  // namespace dafs::shm
