#include "transport/verbs/connection_manager.h"

#include <sys/epoll.h>

#include "transport/limits.h"

namespace dafs::verbs {
namespace {

constexpr int kEventsPerPass = 64;

Owned<rdma_event_channel> openChannel() {
  int count = 0;
  ibv_device** devices = (library().ibv_get_device_list)(&count);
  if (devices != nullptr) library().ibv_free_device_list(devices);
  if (count == 0) throw Failure(ENODEV, "this host has no RDMA device");
  return own(library().rdma_create_event_channel(),
             "cannot open /dev/infiniband/rdma_cm (is the rdma_ucm module loaded?)");
}

Event copyOf(const rdma_cm_event& event) {
  const rdma_conn_param& parameters = event.param.conn;  // NOLINT(*-union-access)
  Event copy{event.event, event.status, event.id, {}, parameters.initiator_depth};
  // The transport may pad private data, or drop it.
  if (parameters.private_data != nullptr && parameters.private_data_len >= sizeof(Greeting)) {
    copy.greeting = load<Greeting>(static_cast<const std::byte*>(parameters.private_data));
  }
  return copy;
}

}  // namespace

Greeting Greeting::ours(int error) { return {kTransportMagic, kTransportVersion, error, 0}; }

bool Greeting::isOurs() const { return magic == kTransportMagic && version == kTransportVersion; }

ConnectionManager::ConnectionManager(Reactor& reactor)
    : reactor_(reactor), channel_(openChannel()), watch_(reactor, [this] { dispatchEvents(); }) {
  makeNonBlocking(channel_->fd);
  watch_.set(channel_->fd, EPOLLIN);
}

Owned<rdma_cm_id> ConnectionManager::createId(Handler* handler) const {
  rdma_cm_id* id = nullptr;
  check(library().rdma_create_id(channel_.get(), &id, handler, RDMA_PS_TCP),
        "cannot create an RDMA endpoint");
  return Owned<rdma_cm_id>(id);
}

std::shared_ptr<SharedQueue> ConnectionManager::queueOn(ibv_context* device) {
  std::erase_if(queues_, [](const std::weak_ptr<SharedQueue>& queue) { return queue.expired(); });
  for (const std::weak_ptr<SharedQueue>& weak : queues_) {
    std::shared_ptr<SharedQueue> queue = weak.lock();
    if (queue->hasRoomOn(device)) return queue;
  }
  auto queue = std::make_shared<SharedQueue>(reactor_, device);
  queues_.push_back(queue);
  return queue;
}

void ConnectionManager::dispatchEvents() {
  rdma_cm_event* original = nullptr;
  for (int count = 0; count < kEventsPerPass; count++) {
    if (library().rdma_get_cm_event(channel_.get(), &original) != 0) return;
    // Copy, acknowledge, then act: acting may destroy the id, which waits for the acknowledgement.
    const Event event = copyOf(*original);
    library().rdma_ack_cm_event(original);
    static_cast<Handler*>(event.id->context)->onEvent(event);
  }
}

}  // namespace dafs::verbs
