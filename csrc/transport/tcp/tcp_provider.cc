#include "transport/network.h"
#include "transport/socket.h"
#include "transport/tcp/peer_user.h"
#include "transport/tcp/tcp_connection.h"

namespace dafs {
namespace {

constexpr size_t kScratchBytes = 128 * kKiB;

class TcpProvider final : public Provider {
 public:
  explicit TcpProvider(Network& network)
      : network_(network), scratch_(std::make_shared<Mapping>(kScratchBytes)) {}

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
    const int on = 1;
    check(setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on), "cannot listen");
    check(bind(socket.get(), address.get(), address.size()), "cannot listen");
    const auto queries = std::make_shared<Descriptor>(tcp::openSocketQueries());
    return std::make_unique<SocketListener>(
        network_.reactor(), std::move(socket), [this, listenerId, queries](Descriptor accepted) {
          const uint32_t user = tcp::peerUser(*queries, accepted.get());
          network_.accept(open(Role::kAccepting, std::move(accepted)), listenerId, user);
        });
  }

 private:
  std::shared_ptr<Connection> open(Role role, Descriptor socket) {
    return std::make_shared<tcp::TcpConnection>(network_, role, std::move(socket), scratch_);
  }

  Network& network_;
  std::shared_ptr<Mapping> scratch_;
};

}  // namespace

std::unique_ptr<Provider> makeTcpProvider(Network& network) {
  return std::make_unique<TcpProvider>(network);
}

}  // namespace dafs
