#include <netinet/in.h>
#include <netinet/tcp.h>

#include <array>

#include "transport/network.h"
#include "transport/socket_listener.h"
#include "transport/tcp/peer_user.h"
#include "transport/tcp/tcp_connection.h"

namespace dafs {
namespace {

void enable(int socket, int level, int option) {
  const int on = 1;
  check(setsockopt(socket, level, option, &on, sizeof on), "cannot set a socket option");
}

void tune(int socket) {
  enable(socket, IPPROTO_TCP, TCP_NODELAY);
  enable(socket, SOL_SOCKET, SO_KEEPALIVE);
  // A quiet connection that the network has dropped ends within a minute, instead of two hours.
  // Where the kernel refuses these, its own longer times apply, and leases expire all the same.
  for (const auto& [name, value] :
       {std::pair{TCP_KEEPIDLE, 30}, {TCP_KEEPINTVL, 10}, {TCP_KEEPCNT, 3}}) {
    setsockopt(socket, IPPROTO_TCP, name, &value, sizeof value);
  }
}

class TcpProvider final : public Provider {
 public:
  explicit TcpProvider(Network& network) : network_(network) {}

  std::shared_ptr<Connection> connect(const Endpoint& endpoint) override {
    SocketAddress address = SocketAddress::internet(endpoint);
    Descriptor socket = openSocket(address.family(), SOCK_STREAM);
    if (::connect(socket.get(), address.get(), address.size()) < 0 && errno != EINPROGRESS) {
      check(-1, "cannot connect");
    }
    return open(Role::kConnecting, std::move(socket));
  }

  std::unique_ptr<Listener> listen(const Endpoint& endpoint, uint32_t listenerId) override {
    SocketAddress address = SocketAddress::internet(endpoint);
    Descriptor socket = openSocket(address.family(), SOCK_STREAM);
    enable(socket.get(), SOL_SOCKET, SO_REUSEADDR);
    check(bind(socket.get(), address.get(), address.size()), "cannot listen");
    const auto queries = std::make_shared<Descriptor>(tcp::openSocketQueries());
    return std::make_unique<SocketListener>(
        network_, listenerId, std::move(socket), [this, listenerId, queries](Descriptor accepted) {
          const SocketAddress from = SocketAddress::peerOf(accepted.get());
          const Peer peer{tcp::peerUser(*queries, SocketAddress::ownOf(accepted.get()), from),
                          from.hostText()};
          network_.accept(open(Role::kAccepting, std::move(accepted)), listenerId, peer);
        });
  }

 private:
  std::shared_ptr<Connection> open(Role role, Descriptor socket) {
    tune(socket.get());
    return std::make_shared<tcp::TcpConnection>(network_, role, std::move(socket));
  }

  Network& network_;
};

}  // namespace

std::unique_ptr<Provider> makeTcpProvider(Network& network) {
  return std::make_unique<TcpProvider>(network);
}

Tunnel openTunnel(Network& network, Role role) {
  std::array<int, 2> ends{};
  check(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends.data()),
        "cannot create a socket");
  Descriptor near(ends[0]);
  Descriptor far(ends[1]);
  return {std::make_shared<tcp::TcpConnection>(network, role, std::move(near)), std::move(far)};
}

}  // namespace dafs
