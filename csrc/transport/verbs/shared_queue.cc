#include "transport/verbs/shared_queue.h"

#include <sys/epoll.h>

#include <array>
#include <cstdlib>

#include "base/counters.h"
#include "transport/limits.h"

namespace dafs::verbs {
namespace {

constexpr int kEntries = 4095;  // providers add one, then round up to a power of two
constexpr size_t kEntriesPerMember = SharedQueue::kSendDepth + kMaxReceiveDepth;

}  // namespace

SharedQueue::SharedQueue(Reactor& reactor, ibv_context* device)
    : reactor_(reactor),
      channel_(own(library().ibv_create_comp_channel(device), "cannot create an RDMA channel")),
      queue_(own(library().ibv_create_cq(device, kEntries, nullptr, channel_.get(), 0),
                 "cannot create an RDMA completion queue")),
      watch_(reactor, [this] { onEvent(); }) {
  makeNonBlocking(channel_->fd);
  watch_.set(channel_->fd, EPOLLIN);
  reactor_.wake(*this);  // it is armed when it first goes quiet
}

SharedQueue::~SharedQueue() { reactor_.forget(*this); }

bool SharedQueue::hasRoomOn(const ibv_context* device) const {
  return !hasFailed_ && queue_->context == device &&
         (members_.size() + leaving_ + 1) * kEntriesPerMember <= static_cast<size_t>(kEntries);
}

void SharedQueue::leave(uint32_t connection) {
  leaving_ += members_.erase(connection);
  reactor_.wake(*this);
}

void SharedQueue::fail(const Failure& failure) {
  hasFailed_ = true;
  watch_.cancel();
  while (!members_.empty()) members_.extract(members_.begin()).mapped()->onQueueFailure(failure);
}

bool SharedQueue::poll() {
  if (hasFailed_) return false;
  std::array<ibv_wc, 64> completions;  // NOLINT(cppcoreguidelines-pro-type-member-init)
  const int count = ibv_poll_cq(get(), completions.size(), completions.data());
  if (count < 0) {
    fail({ECONNRESET, "cannot poll the RDMA completion queue"});
    return true;
  }
  if (count == 0) leaving_ = 0;
  for (int index = 0; index < count; index++) {
    counters().completions++;
    const ibv_wc& completion = completions[static_cast<size_t>(index)];
    const WorkId id = WorkId::unpack(completion.wr_id);
    const auto found = members_.find(id.connection);
    if (found != members_.end()) found->second->onCompletion(id, completion);
  }
  return count > 0;
}

bool SharedQueue::arm() {
  if (hasFailed_) return true;
  if (const int error = ibv_req_notify_cq(get(), 0)) {
    fail(commandFailure(std::abs(error), "cannot arm the RDMA completion queue"));
    return false;
  }
  // Arming covers only later completions, so look once more afterwards.
  return !poll();
}

void SharedQueue::onEvent() {
  ibv_cq* queue = nullptr;
  void* context = nullptr;
  // Acknowledged at once: destroying the queue would wait for ever for a missed one.
  if (library().ibv_get_cq_event(channel_.get(), &queue, &context) == 0) {
    library().ibv_ack_cq_events(queue, 1);
  } else if (!meansTryAgain(errno)) {
    const int error = errno;
    return fail(Failure::of(error, "cannot read the RDMA completion channel"));
  }
  reactor_.wake(*this);
}

}  // namespace dafs::verbs
