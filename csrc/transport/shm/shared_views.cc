#include "transport/shm/shared_views.h"

#include "base/failure.h"

namespace dafs::shm {
namespace {

// A server that dies leaves its tokens standing. Its successor takes longer than this to start.
constexpr Duration kPeerSightingLasts = std::chrono::milliseconds(1);
constexpr size_t kMaxPacketsAhead = 4096;

}  // namespace

bool SharedViews::offer(uint32_t key, int descriptor) try {
  return socket_.sendMemory(PacketKind::kView, key, descriptor);
} catch (const Failure&) {
  // Other peers may have left too many descriptors unread. Without the view, the client reads with
  // ordinary requests; and if the socket has broken, receiving from it reports that.
  return false;
}

void SharedViews::onOffer(Packet packet) {
  if (!offered_) offered_ = std::make_unique<std::array<Offered, kSlots>>();
  (*offered_)[packet.value % kSlots] = {packet.value, std::move(packet.memory)};
}

// The descriptor was sent before any reply that names it, so it is in the socket by now.
Descriptor SharedViews::take(uint32_t key) {
  for (size_t count = 0; count < kMaxPacketsAhead; count++) {
    if (offered_ && (*offered_)[key % kSlots].key == key) {
      return std::move((*offered_)[key % kSlots].file);
    }
    if (!receivePacket_()) break;
  }
  return {};
}

std::vector<Descriptor> SharedViews::takeAbandoned() {
  for (size_t count = 0; count < kMaxPacketsAhead && receivePacket_(); count++) {
  }
  std::vector<Descriptor> abandoned;
  for (uint32_t slot = 0; offered_ && slot < kSlots; slot++) {
    Descriptor& file = (*offered_)[slot].file;
    if (file && tokens_[slot].load() == 0) abandoned.push_back(std::move(file));
  }
  return abandoned;
}

bool SharedViews::stands(uint32_t key, uint32_t token) {
  // What was read before this call must not be read after the token.
  std::atomic_thread_fence(std::memory_order_acquire);
  if (token == 0 || tokens_[key % kSlots].load() != token) return false;
  const Instant now = Clock::now();
  if (now - peerSeenAt_ < kPeerSightingLasts) return true;
  if (socket_.peerHasGone()) return false;
  peerSeenAt_ = now;
  return true;
}

void SharedViews::withdrawAll() {
  for (std::atomic<uint32_t>& token : tokens_) token.store(0);
}

}  // namespace dafs::shm
