#include "transport/verbs/queue_pair.h"

#include <array>
#include <bit>

#include "base/counters.h"

namespace dafs::verbs {
namespace {

constexpr size_t kRequestsPerChain = 32;

uint64_t addressOf(const std::byte* data) { return std::bit_cast<uintptr_t>(data); }

}  // namespace

QueuePair::QueuePair(rdma_cm_id* id, Domain& domain, ibv_cq* completions, uint32_t connection)
    : domain_(domain), connection_(connection) {
  // No attribute tells how much a device can send inline: ask for less until it agrees.
  for (const uint32_t inlineBytes : {192U, 64U, 0U}) {
    ibv_qp_init_attr attributes{};
    attributes.send_cq = attributes.recv_cq = completions;
    attributes.qp_type = IBV_QPT_RC;
    attributes.cap = {SharedQueue::kSendDepth, kMaxReceiveDepth, 1, 1, inlineBytes};
    if (library().rdma_create_qp(id, domain.get(), &attributes) == 0) {
      pair_ = id->qp;
      maxInlineBytes_ = std::min(inlineBytes, attributes.cap.max_inline_data);
      spare_ = domain_.takeSlot();
      return;
    }
  }
  const int error = errno;
  throw lockingFailure(error, "cannot create an RDMA queue pair");
}

QueuePair::~QueuePair() {
  if (spare_) domain_.giveBack(*spare_);
  for (const Domain::Slot slot : receives_) domain_.giveBack(slot);
  for (const Work& work : work_) {
    if (work.slot) domain_.giveBack(*work.slot);
    if (work.done) work.done(false);
  }
}

void QueuePair::send(ConstBytes message) {
  backlogBytes_ += message.size();
  if (backlogBytes_ > kMaxBacklogBytes)
    throw Failure(ENOBUFS, "the peer does not take the answers");
  work_.push_back({IBV_WR_SEND, {message.begin(), message.end()}, {}, {}, {}, {}});
}

void QueuePair::write(LocalBuffer from, const RemoteBuffer& to) {
  work_.push_back({IBV_WR_RDMA_WRITE, {}, {}, std::move(from), to, {}});
}

void QueuePair::read(LocalBuffer to, const RemoteBuffer& from, Connection::Done done) {
  work_.push_back({IBV_WR_RDMA_READ, {}, {}, std::move(to), from, std::move(done)});
}

void QueuePair::flush() {
  while (hasUnposted()) {
    std::array<ibv_send_wr, kRequestsPerChain> requests;  // NOLINT(*-member-init): as used
    std::array<ibv_sge, kRequestsPerChain> segments;      // NOLINT(*-member-init): as used
    size_t count = 0;
    while (count < kRequestsPerChain && hasUnposted() && posted_ < SharedQueue::kSendDepth &&
           describe(work_[posted_], requests[count], segments[count])) {
      if (count > 0) requests[count - 1].next = &requests[count];
      count++;
      posted_++;
    }
    if (count == 0) return;  // a completion will make room
    counters().workRequests += count;
    requests[count - 1].send_flags |= IBV_SEND_SIGNALED;
    ibv_send_wr* refused = nullptr;
    const int error = ibv_post_send(pair_, requests.data(), &refused);
    if (error != 0) throw commandFailure(std::abs(error), "cannot post to the RDMA device");
  }
}

// Fills in the request for the next unposted work. False if it must wait for a message slot.
bool QueuePair::describe(Work& work, ibv_send_wr& request, ibv_sge& segment) {
  request = {};
  request.wr_id =
      WorkId{connection_, false, static_cast<uint16_t>(firstSequence_ + posted_)}.pack();
  request.opcode = work.opcode;
  request.sg_list = &segment;
  if (work.opcode != IBV_WR_SEND) {
    segment = {addressOf(work.local.bytes.data()), work.remote.length, work.local.key};
    request.wr.rdma = {work.remote.address, work.remote.key};  // NOLINT(*-union-access)
    if (work.done) request.send_flags = IBV_SEND_SIGNALED;
  } else if (work.message.size() <= maxInlineBytes_) {
    segment = {addressOf(work.message.data()), static_cast<uint32_t>(work.message.size()), 0};
    request.send_flags = IBV_SEND_INLINE;
  } else {
    work.slot = spare_ ? std::exchange(spare_, std::nullopt) : domain_.tryTakeSlot();
    if (!work.slot) return false;
    copyBytes(work.slot->data, work.message);
    segment = {addressOf(work.slot->data), static_cast<uint32_t>(work.message.size()),
               work.slot->key};
  }
  request.num_sge = segment.length > 0 ? 1 : 0;  // to some devices a length of zero means 2 GiB
  return true;
}

void QueuePair::retireThrough(uint16_t sequence) {
  std::vector<Connection::Done> finished;
  for (size_t count = static_cast<uint16_t>(sequence - firstSequence_) + 1U; count > 0; count--) {
    Work& work = work_.front();
    backlogBytes_ -= work.message.size();
    if (work.slot && spare_) domain_.giveBack(*work.slot);
    if (work.slot && !spare_) spare_ = work.slot;
    if (work.done) finished.push_back(std::move(work.done));
    work_.pop_front();
    posted_--;
    firstSequence_++;
  }
  // Last, because one of them may break the connection and so destroy this object.
  for (const Connection::Done& done : finished) done(true);
}

uint32_t QueuePair::setReceiveDepth(uint32_t depth) {
  if (receives_.empty()) postReceive(domain_.takeSlot());
  while (receives_.size() < depth) {
    const std::optional<Domain::Slot> slot = domain_.tryTakeSlot();
    if (!slot) break;
    postReceive(*slot);
  }
  return receiveDepth_ = std::min(depth, static_cast<uint32_t>(receives_.size()));
}

void QueuePair::recycleReceive() {
  const Domain::Slot slot = receives_.front();
  receives_.pop_front();
  if (receives_.size() < receiveDepth_) return postReceive(slot);
  domain_.giveBack(slot);
}

void QueuePair::postReceive(Domain::Slot slot) {
  counters().receives++;
  receives_.push_back(slot);
  ibv_sge segment{addressOf(slot.data), kMaxMessageBytes, slot.key};
  ibv_recv_wr request{WorkId{connection_, true}.pack(), nullptr, &segment, 1};
  ibv_recv_wr* refused = nullptr;
  const int error = ibv_post_recv(pair_, &request, &refused);
  if (error != 0) throw commandFailure(std::abs(error), "cannot post a receive to the RDMA device");
}

}  // namespace dafs::verbs
