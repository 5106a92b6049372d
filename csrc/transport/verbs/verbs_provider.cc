#include <netinet/in.h>

#include "transport/network.h"
#include "transport/socket.h"
#include "transport/verbs/verbs_connection.h"

namespace dafs {
namespace verbs {
namespace {

class VerbsListener final : public Listener, ConnectionManager::Handler {
 public:
  VerbsListener(Network& network, const std::shared_ptr<ConnectionManager>& manager,
                SocketAddress address, uint32_t id)
      : Handler(manager),
        network_(network),
        manager_(manager),
        listenerId_(id),
        endpoint_(manager->createId(this)) {
    check(library().rdma_bind_addr(endpoint_.get(), address.get()),
          "no RDMA device can listen on that address");
    check(library().rdma_listen(endpoint_.get(), kListenBacklog), "cannot listen");
    port_ = ntohs(library().rdma_get_src_port(endpoint_.get()));
    // A listener on every address has no device. It hears of those that its connections use.
    if (endpoint_->verbs != nullptr) deviceEvents_ = manager->subscribeTo(endpoint_->verbs);
  }

  [[nodiscard]] uint16_t port() const override { return port_; }

 private:
  void onEvent(const Event& event) override {
    // Removal of the device waits until its ids are destroyed.
    if (event.type == RDMA_CM_EVENT_DEVICE_REMOVAL) {
      network_.endListener(listenerId_, {ENODEV, "the RDMA device was removed"});
    }
    if (event.type != RDMA_CM_EVENT_CONNECT_REQUEST) return;
    Owned<rdma_cm_id> id(event.id);
    try {
      if (!event.greeting.isOurs()) throw Failure(EPROTO, "the peer does not speak DAFS");
      const auto connection =
          std::make_shared<VerbsConnection>(network_, Role::kAccepting, manager_);
      // NOLINTNEXTLINE(cppcoreguidelines-pro-type-union-access): rdma_cm's own union
      const Peer peer{.details = SocketAddress::from(id->route.addr.dst_storage).hostText()};
      connection->accept(id, event, domainFor(event));
      network_.accept(connection, listenerId_, peer);
    } catch (const Failure& failure) {
      const Greeting refusal = Greeting::ours(failure.error());
      // If this fails, destroying the id rejects the request without the reason.
      if (id) library().rdma_reject(id.get(), &refusal, sizeof refusal);
      if (failure.error() != EPROTO) network_.reportRefusal(listenerId_, failure);
    }
  }

  void onDeviceEvent(const DeviceEvent& event) override {
    const bool isOurDevice = event.device == endpoint_->verbs;
    if (event.type == IBV_EVENT_DEVICE_FATAL && isOurDevice) {
      return network_.endListener(listenerId_, {ENODEV, event.describe()});
    }
    if (!isOurDevice && endpoint_->verbs != nullptr) return;
    // An error of one queue pair is left out, because any peer can cause those at will.
    if (event.port != 0 || event.type == IBV_EVENT_DEVICE_FATAL || event.type == IBV_EVENT_CQ_ERR) {
      network_.reportDeviceEvent(listenerId_, event.describe(),
                                 event.type != IBV_EVENT_PORT_ACTIVE);
    }
  }

  void onChannelFailure(const Failure& failure) override {
    network_.endListener(listenerId_, failure);
  }

  // Connections on one device share their buffers, unless one client could then reach another's:
  // on iWARP staging memory is open to remote writes, and copies are lent for remote reads.
  std::shared_ptr<Domain> domainFor(const Event& request) {
    ibv_context* device = request.id->verbs;
    if (isIwarp(device) || request.greeting.isForReferences != 0) {
      return std::make_shared<Domain>(device);
    }
    std::shared_ptr<Domain> domain = domains_[device].lock();
    if (!domain) domains_[device] = domain = std::make_shared<Domain>(device);
    return domain;
  }

  Network& network_;
  std::shared_ptr<ConnectionManager> manager_;
  uint32_t listenerId_;
  Owned<rdma_cm_id> endpoint_;
  std::shared_ptr<DeviceEvents> deviceEvents_;
  uint16_t port_ = 0;
  std::unordered_map<ibv_context*, std::weak_ptr<Domain>> domains_;
};

class VerbsProvider final : public Provider {
 public:
  explicit VerbsProvider(Network& network) : network_(network) {}

  std::shared_ptr<Connection> connect(const Endpoint& endpoint) override {
    auto connection =
        std::make_shared<VerbsConnection>(network_, Role::kConnecting, usableManager());
    connection->connect(endpoint);
    return connection;
  }

  std::unique_ptr<Listener> listen(const Endpoint& endpoint, uint32_t listenerId) override {
    const std::shared_ptr<ConnectionManager>& manager = usableManager();
    const SocketAddress address = SocketAddress::internet(endpoint);
    // rdma_cm takes a loopback address for a wildcard, and would listen on every device.
    if (address.isLoopback()) {
      throw Failure(EADDRNOTAVAIL, "it listens on a loopback address, which no RDMA device has");
    }
    return std::make_unique<VerbsListener>(network_, manager, address, listenerId);
  }

 private:
  const std::shared_ptr<ConnectionManager>& usableManager() {
    if (!manager_ || !manager_->isUsable()) {
      manager_ = std::make_shared<ConnectionManager>(network_.reactor());
    }
    return manager_;
  }

  Network& network_;
  std::shared_ptr<ConnectionManager> manager_;
};

}  // namespace
}  // namespace verbs

const bool kBuiltWithVerbs = true;

std::unique_ptr<Provider> makeVerbsProvider(Network& network) {
  return std::make_unique<verbs::VerbsProvider>(network);
}

}  // namespace dafs
