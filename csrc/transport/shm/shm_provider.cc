#include <sys/stat.h>

#include <array>

#include "transport/network.h"
#include "transport/shm/shm_connection.h"
#include "transport/socket_listener.h"

namespace dafs {
namespace {

constexpr size_t kMaxPeerGroups = 1024;

Peer peerOf(int socket) {
  ucred credentials{};
  socklen_t size = sizeof credentials;
  check(getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &credentials, &size), "cannot identify a peer");
  Peer peer{credentials.uid, std::to_string(credentials.gid)};
  // A user with more groups than these is given only its main one.
  std::array<gid_t, kMaxPeerGroups> groups{};
  size = sizeof groups;
  if (getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) < 0) return peer;
  for (const gid_t group : std::span(groups).first(size / sizeof(gid_t))) {
    peer.details += " " + std::to_string(group);
  }
  return peer;
}

// Removes the socket that a dead server left behind, and never any other kind of file.
void removeIfStale(const std::string& path, SocketAddress& address) {
  struct stat status {};
  if (lstat(path.c_str(), &status) < 0) return;  // If it is not just absent, bind() fails too.
  if (!S_ISSOCK(status.st_mode)) throw Failure(EEXIST, "the path exists and is not a socket");
  const Descriptor probe = openSocket(AF_UNIX, SOCK_SEQPACKET);
  if (connect(probe.get(), address.get(), address.size()) < 0 && errno == ECONNREFUSED) {
    if (unlink(path.c_str()) < 0 && errno != ENOENT) check(-1, "cannot remove the old socket");
  }
}

// A listener that takes its socket out of the file system when it goes.
class PathListener final : public SocketListener {
 public:
  PathListener(Network& network, uint32_t id, Descriptor socket, Accepted accepted,
               std::string path)
      : SocketListener(network, id, std::move(socket), std::move(accepted)),
        path_(std::move(path)) {
    check(lstat(path_.c_str(), &made_), "cannot listen");
  }

  ~PathListener() override {
    struct stat now {};
    if (lstat(path_.c_str(), &now) == 0 && now.st_dev == made_.st_dev &&
        now.st_ino == made_.st_ino) {
      unlink(path_.c_str());  // If the socket stays, the next server finds it stale and removes it.
    }
  }

 private:
  std::string path_;
  struct stat made_ {};
};

class ShmProvider final : public Provider {
 public:
  explicit ShmProvider(Network& network) : network_(network) {}

  std::shared_ptr<Connection> connect(const Endpoint& endpoint) override {
    SocketAddress address = SocketAddress::local(endpoint.address);
    Descriptor socket = openSocket(AF_UNIX, SOCK_SEQPACKET);
    check(::connect(socket.get(), address.get(), address.size()), "cannot connect");
    return std::make_shared<shm::ShmConnection>(network_, Role::kConnecting, std::move(socket));
  }

  std::unique_ptr<Listener> listen(const Endpoint& endpoint, uint32_t listenerId) override {
    const bool isAbstract = endpoint.address.starts_with('@');
    SocketAddress address = SocketAddress::local(endpoint.address);
    if (!isAbstract) removeIfStale(endpoint.address, address);
    Descriptor socket = openSocket(AF_UNIX, SOCK_SEQPACKET);
    check(bind(socket.get(), address.get(), address.size()), "cannot listen");

    const auto accept = [this, listenerId](Descriptor accepted) {
      const Peer peer = peerOf(accepted.get());
      network_.accept(
          std::make_shared<shm::ShmConnection>(network_, Role::kAccepting, std::move(accepted)),
          listenerId, peer);
    };
    if (isAbstract)
      return std::make_unique<SocketListener>(network_, listenerId, std::move(socket), accept);
    return std::make_unique<PathListener>(network_, listenerId, std::move(socket), accept,
                                          endpoint.address);
  }

 private:
  Network& network_;
};

}  // namespace

std::unique_ptr<Provider> makeShmProvider(Network& network) {
  return std::make_unique<ShmProvider>(network);
}

}  // namespace dafs
