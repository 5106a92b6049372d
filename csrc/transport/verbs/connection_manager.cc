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

ConnectionManager::Handler::Handler(std::shared_ptr<ConnectionManager> manager)
    : manager_(std::move(manager)) {
  manager_->handlers_.insert(this);
}

ConnectionManager::Handler::~Handler() {
  manager_->handlers_.erase(this);
  manager_->closeIfUnused();
}

ConnectionManager::ConnectionManager(Reactor& reactor)
    : reactor_(reactor), channel_(openChannel()), watch_(reactor, [this] { dispatchEvents(); }) {
  makeNonBlocking(channel_->fd);
  watch_.set(channel_->fd, EPOLLIN);
}

ConnectionManager::~ConnectionManager() { reactor_.forget(*this); }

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

std::shared_ptr<DeviceEvents> ConnectionManager::subscribeTo(ibv_context* device) {
  std::erase_if(subscriptions_, [](const auto& subscription) { return subscription.expired(); });
  for (const std::weak_ptr<DeviceEvents>& weak : subscriptions_) {
    std::shared_ptr<DeviceEvents> subscription = weak.lock();
    if (subscription->device() == device) return subscription;
  }
  auto subscription =
      std::make_shared<DeviceEvents>(reactor_, device, [this](const DeviceEvent& event) {
        for (Handler* handler : handlers()) {
          if (handlers_.contains(handler)) handler->onDeviceEvent(event);
        }
      });
  subscriptions_.push_back(subscription);
  return subscription;
}

// A copy, because telling one handler can destroy another that had already closed.
std::vector<ConnectionManager::Handler*> ConnectionManager::handlers() const {
  return {handlers_.begin(), handlers_.end()};
}

bool ConnectionManager::isUsable() {
  if (failure_) return false;
  try {
    const Owned<rdma_cm_id> trial = createId(nullptr);
  } catch (const Failure& failure) {
    if (failure.error() != EACCES) throw;
    fail(EACCES);
  }
  return !failure_;
}

void ConnectionManager::fail(int error) {
  if (failure_) return;
  failure_ = commandFailure(error, "cannot use the RDMA event channel");
  mustReport_ = true;
  watch_.cancel();
  reactor_.wake(*this);
}

bool ConnectionManager::poll() {
  if (!std::exchange(mustReport_, false) || !failure_) return false;
  const Failure failure = *failure_;
  for (Handler* handler : handlers()) {
    if (handlers_.contains(handler)) handler->onChannelFailure(failure);
  }
  closeIfUnused();
  return true;
}

// Closing the channel destroys the ids that the kernel would not let us destroy, which disconnects
// their peers and rejects the connect requests that still wait.
void ConnectionManager::closeIfUnused() {
  if (failure_ && handlers_.empty()) channel_.reset();
}

void ConnectionManager::dispatchEvents() {
  rdma_cm_event* original = nullptr;
  for (int count = 0; count < kEventsPerPass && !failure_; count++) {
    if (library().rdma_get_cm_event(channel_.get(), &original) != 0) {
      // The event stays queued after an error, so the channel would be ready again at once.
      if (!meansTryAgain(errno)) fail(errno);
      return;
    }
    // Copy, acknowledge, then act: acting may destroy the id, which waits for the acknowledgement.
    const Event event = copyOf(*original);
    library().rdma_ack_cm_event(original);
    static_cast<Handler*>(event.id->context)->onEvent(event);
  }
}

}  // namespace dafs::verbs
