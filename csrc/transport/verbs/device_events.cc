#include "transport/verbs/device_events.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <mutex>

namespace dafs::verbs {
namespace {

struct Subscribers {
  std::mutex mutex;
  std::vector<DeviceEvents*> all;
};

Subscribers& subscribers() {
  // It is never destroyed, because a worker thread can still use it while the process exits.
  static auto* const shared = new Subscribers;  // NOLINT(*-owning-memory, *-non-const-global-*)
  return *shared;
}

// NOLINTBEGIN(*-union-access): the type of the event says which member is valid
DeviceEvent copyOf(const ibv_async_event& event, const ibv_context* device) {
  DeviceEvent copy{event.event_type, device};
  switch (event.event_type) {
    case IBV_EVENT_CQ_ERR:
      copy.object = event.element.cq;
      break;
    case IBV_EVENT_QP_FATAL:
    case IBV_EVENT_QP_REQ_ERR:
    case IBV_EVENT_QP_ACCESS_ERR:
    case IBV_EVENT_COMM_EST:
      copy.object = event.element.qp;
      break;
    case IBV_EVENT_PORT_ACTIVE:
    case IBV_EVENT_PORT_ERR:
      copy.port = event.element.port_num;
      break;
    default:
      break;
  }
  return copy;
}
// NOLINTEND(*-union-access)

}  // namespace

std::string DeviceEvent::describe() const {
  const std::string name =
      std::string("the RDMA device ") + static_cast<const char*>(device->device->name);
  if (port == 0) return name + " reports: " + library().ibv_event_type_str(type);
  return "port " + std::to_string(port) + " of " + name +
         (type == IBV_EVENT_PORT_ACTIVE ? " is up" : " is down");
}

DeviceEvents::DeviceEvents(Reactor& reactor, ibv_context* device, Deliver deliver)
    : device_(device),
      deliver_(std::move(deliver)),
      doorbell_(check(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "cannot create an eventfd")),
      deviceWatch_(reactor, [this] { onDeviceReady(); }),
      doorbellWatch_(reactor, [this] { onDoorbell(); }) {
  makeNonBlocking(device_->async_fd);
  deviceWatch_.set(device_->async_fd, EPOLLIN);
  doorbellWatch_.set(doorbell_.get(), EPOLLIN);
  const std::lock_guard lock(subscribers().mutex);
  // Events from before now are not for us: a port that went down then may be up again.
  if (!fetchForAll()) throw Failure(ENODEV, "the RDMA device has failed, or was removed");
  subscribers().all.push_back(this);
}

DeviceEvents::~DeviceEvents() {
  const std::lock_guard lock(subscribers().mutex);
  std::erase(subscribers().all, this);
}

bool DeviceEvents::fetchForAll() const {
  ibv_async_event original{};
  while (library().ibv_get_async_event(device_, &original) == 0) {
    // Destroying the object that the event names waits for this acknowledgement.
    const DeviceEvent event = copyOf(original, device_);
    library().ibv_ack_async_event(&original);
    for (DeviceEvents* subscriber : subscribers().all) {
      if (subscriber->device_ != device_) continue;
      subscriber->mailbox_.push_back(event);
      // This fails only if the counter is full, and then the subscriber wakes anyway.
      eventfd_write(subscriber->doorbell_.get(), 1);
    }
  }
  return meansTryAgain(errno);
}

void DeviceEvents::onDeviceReady() {
  std::unique_lock lock(subscribers().mutex);
  const bool works = fetchForAll();
  lock.unlock();
  if (!works) end(deviceWatch_);
}

void DeviceEvents::onDoorbell() {
  eventfd_t count = 0;
  if (eventfd_read(doorbell_.get(), &count) < 0 && !meansTryAgain(errno)) {
    return end(doorbellWatch_);
  }
  std::unique_lock lock(subscribers().mutex);
  const std::vector<DeviceEvent> events = std::exchange(mailbox_, {});
  lock.unlock();
  for (const DeviceEvent& event : events) deliver_(event);
}

// A descriptor that has failed stays ready for ever, as the device's does once it is removed.
void DeviceEvents::end(Reactor::Watch& failed) {
  failed.cancel();
  deliver_({IBV_EVENT_DEVICE_FATAL, device_});
}

}  // namespace dafs::verbs
