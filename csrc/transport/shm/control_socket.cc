#include "transport/shm/control_socket.h"

#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <vector>

#include "transport/socket.h"

namespace dafs::shm {
namespace {

struct PacketBytes {
  uint32_t magic = kTransportMagic;
  PacketKind kind = PacketKind::kDoorbell;
  uint32_t value = 0;
};

// A packet with room for one descriptor.
struct Envelope : Pinned {
  PacketBytes body;
  iovec part{&body, sizeof body};
  alignas(cmsghdr) std::array<std::byte, CMSG_SPACE(sizeof(int))> control{};
  msghdr message{};

  Envelope() {
    message.msg_iov = &part;
    message.msg_iovlen = 1;
    message.msg_control = control.data();
    // Without the padding, which would leave the kernel room for a second descriptor.
    message.msg_controllen = CMSG_LEN(sizeof(int));
  }
};

}  // namespace

bool ControlSocket::sendMemory(PacketKind kind, uint32_t value, int memory) const {
  Envelope envelope;
  envelope.body.kind = kind;
  envelope.body.value = value;
  cmsghdr* rights = CMSG_FIRSTHDR(&envelope.message);
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  rights->cmsg_len = CMSG_LEN(sizeof memory);
  std::memcpy(CMSG_DATA(rights), &memory, sizeof memory);
  if (sendmsg(socket_.get(), &envelope.message, MSG_NOSIGNAL) >= 0) return true;
  if (errno == EAGAIN) return false;
  throw socketFailure(errno);
}

void ControlSocket::ring() const {
  // If this fails, the socket is full and the peer will wake anyway, or the peer has gone and
  // receive() will find that.
  const PacketBytes doorbell;
  send(socket_.get(), &doorbell, sizeof doorbell, MSG_NOSIGNAL);
}

std::optional<Packet> ControlSocket::receive() {
  Envelope envelope;
  const ssize_t received = recvmsg(socket_.get(), &envelope.message, MSG_CMSG_CLOEXEC);
  if (received <= 0) {
    ended_ = received == 0 || (errno != EAGAIN && errno != EINTR);
    return std::nullopt;
  }
  Packet packet{envelope.body.kind, envelope.body.value, {}};
  const cmsghdr* rights = CMSG_FIRSTHDR(&envelope.message);
  if (rights != nullptr && rights->cmsg_level == SOL_SOCKET && rights->cmsg_type == SCM_RIGHTS) {
    int memory = -1;
    std::memcpy(&memory, CMSG_DATA(rights), sizeof memory);
    packet.memory.reset(memory);
  }
  if (received != sizeof envelope.body || envelope.body.magic != kTransportMagic) {
    throw Failure(EPROTO, "the peer does not speak DAFS");
  }
  if (packet.kind != PacketKind::kDoorbell && packet.kind != PacketKind::kView && !packet.memory) {
    throw Failure(EMFILE, "cannot receive the peer's memory: out of file descriptors");
  }
  return packet;
}

bool ControlSocket::peerHasGone() const {
  pollfd state{socket_.get(), POLLRDHUP, 0};
  return ::poll(&state, 1, 0) != 0;
}

void ControlSocket::close() {
  // This also ends it for a forked child that has not yet called exec. It fails only if the
  // connection has ended already.
  shutdown(socket_.get(), SHUT_RDWR);
  socket_.reset();
}

}  // namespace dafs::shm
