#include "transport/tcp/peer_user.h"

#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

#include <array>

namespace dafs::tcp {

// A sandbox may forbid this socket. Every peer is then an unknown user, who has the fewest rights.
Descriptor openSocketQueries() {
  return Descriptor(::socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG));
}

uint32_t peerUser(const Descriptor& kernel, const SocketAddress& own, const SocketAddress& peer) {
  struct {
    nlmsghdr header;
    inet_diag_req_v2 body;
  } question{};
  question.header.nlmsg_len = sizeof question;
  question.header.nlmsg_type = SOCK_DIAG_BY_FAMILY;
  question.header.nlmsg_flags = NLM_F_REQUEST;
  question.body.sdiag_family = static_cast<uint8_t>(own.family());
  question.body.sdiag_protocol = IPPROTO_TCP;
  inet_diag_sockid& id = question.body.id;
  id.idiag_sport = htons(peer.port());
  id.idiag_dport = htons(own.port());
  std::memcpy(&id.idiag_src, peer.host().data(), peer.host().size());
  std::memcpy(&id.idiag_dst, own.host().data(), own.host().size());
  id.idiag_cookie[0] = id.idiag_cookie[1] = INET_DIAG_NOCOOKIE;

  struct {
    nlmsghdr header;
    inet_diag_msg body;
  } answer{};
  if (!kernel || send(kernel.get(), &question, sizeof question, 0) < 0 ||
      recv(kernel.get(), &answer, sizeof answer, MSG_DONTWAIT) != sizeof answer) {
    return kUnknownUser;
  }
  // Without an exact match the kernel answers with a listener on that port, and it reports a
  // socket that its owner has closed as root's.
  const bool matches = answer.header.nlmsg_type == SOCK_DIAG_BY_FAMILY &&
                       answer.body.idiag_state == TCP_ESTABLISHED && answer.body.idiag_inode != 0;
  return matches ? answer.body.idiag_uid : kUnknownUser;
}

}  // namespace dafs::tcp
