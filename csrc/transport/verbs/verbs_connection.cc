#include "transport/verbs/verbs_connection.h"

#include <algorithm>
#include <bit>
#include <tuple>

#include "transport/network.h"
#include "transport/socket.h"

namespace dafs::verbs {
namespace {

constexpr int kResolveTimeoutMs = 5000;
constexpr int kMaxReadsInFlight = 16;
constexpr uint8_t kMaxRetries = 6;  // The field allows 7, but soft-RoCE takes that for no limit.
// A device waits 4.096 us * 2^16 = 268 ms for each acknowledgement, so with the retries it reports
// a dead path after about two seconds. That leaves most of a lease in which to reconnect.
constexpr uint8_t kAckTimeoutExponent = 16;
constexpr int kAckTimeoutOption = 3;  // RDMA_OPTION_ID_ACK_TIMEOUT, which older headers lack

void setAckTimeout(rdma_cm_id* id) {
  uint8_t exponent = kAckTimeoutExponent;
  const int result =
      library().rdma_set_option(id, RDMA_OPTION_ID, kAckTimeoutOption, &exponent, sizeof exponent);
  // An older kernel lacks the option. The session then notices a dead path by its silence.
  if (result < 0 && errno != ENOSYS) check(result, "cannot set the RDMA ACK timeout");
}

// On InfiniBand and RoCE the connect request carries it, so the server's packets get it too.
void setTypeOfService(rdma_cm_id* id, uint8_t type) {
  check(library().rdma_set_option(id, RDMA_OPTION_ID, RDMA_OPTION_ID_TOS, &type, sizeof type),
        "cannot set the RDMA type of service");
}

// The side that does not start RDMA must offer responder resources. Each side offers at least one
// read the other way, which iWARP's own set-up may issue.
rdma_conn_param parametersFor(ibv_context* device, const Greeting& greeting, bool startsRdma,
                              int peerAllowsReads) {
  ibv_device_attr limits{};
  const int error = library().ibv_query_device(device, &limits);
  if (error != 0) throw Failure::of(error, "cannot query the RDMA device");
  rdma_conn_param parameters{};
  parameters.private_data = &greeting;
  parameters.private_data_len = sizeof greeting;
  parameters.responder_resources =
      static_cast<uint8_t>(std::min(startsRdma ? 1 : kMaxReadsInFlight, limits.max_qp_rd_atom));
  parameters.initiator_depth =
      static_cast<uint8_t>(std::min(peerAllowsReads, limits.max_qp_init_rd_atom));
  parameters.retry_count = kMaxRetries;
  // Credits see to it that a receive is posted. A peer that ignores them is cut off, as on iWARP.
  parameters.rnr_retry_count = 0;
  return parameters;
}

Failure failureOf(const Event& event) {
  switch (event.type) {
    case RDMA_CM_EVENT_DISCONNECTED:
      return socketFailure(0);
    case RDMA_CM_EVENT_REJECTED:
      if (event.greeting.isOurs() && event.greeting.error == ENOMEM) {
        return {ENOMEM, "the server's memlock limit leaves no room for another RDMA connection"};
      }
      return Failure::of(ECONNREFUSED, "cannot connect");
    case RDMA_CM_EVENT_ADDR_ERROR:
    case RDMA_CM_EVENT_ROUTE_ERROR:
    case RDMA_CM_EVENT_UNREACHABLE:
      return {EHOSTUNREACH, "no RDMA device has a route to that address"};
    case RDMA_CM_EVENT_DEVICE_REMOVAL:
      return {ENODEV, "the RDMA device was removed"};
    default:
      return {ECONNRESET,
              std::string("the connection broke: ") + library().rdma_event_str(event.type)};
  }
}

Failure failureOf(ibv_wc_status status) {
  // A flush follows from a failure elsewhere, most often the peer's leaving.
  if (status == IBV_WC_WR_FLUSH_ERR) return socketFailure(0);
  return {status == IBV_WC_REM_ACCESS_ERR ? EFAULT : ECONNRESET,
          std::string("the connection broke: ") + library().ibv_wc_status_str(status)};
}

}  // namespace

VerbsConnection::VerbsConnection(Network& network, Role role,
                                 std::shared_ptr<ConnectionManager> manager)
    : Connection(network, role, nullptr), Handler(std::move(manager)) {}

VerbsConnection::~VerbsConnection() {
  release();
  useStaging(nullptr);  // the base class would keep it past the id
}

void VerbsConnection::connect(const Endpoint& endpoint) {
  SocketAddress address = SocketAddress::internet(endpoint);
  isForReferences_ = endpoint.isForReferences;
  endpoint_ = manager().createId(this);
  setAckTimeout(endpoint_.get());
  if (endpoint.typeOfService) setTypeOfService(endpoint_.get(), *endpoint.typeOfService);
  check(library().rdma_resolve_addr(endpoint_.get(), nullptr, address.get(), kResolveTimeoutMs),
        "no RDMA device has a route to that address");
}

void VerbsConnection::accept(Owned<rdma_cm_id>& id, const Event& request,
                             std::shared_ptr<Domain> domain) {
  domain_ = std::move(domain);
  isForReferences_ = request.greeting.isForReferences != 0;
  if (!isForReferences_) useStaging(domain_->staging(reactor()));
  try {
    setAckTimeout(id.get());
    createQueuePair(id.get());
    const Greeting greeting = Greeting::ours();
    rdma_conn_param parameters =
        parametersFor(id->verbs, greeting, !isForReferences_, request.initiatorDepth);
    check(library().rdma_accept(id.get(), &parameters), "cannot accept");
  } catch (const Failure&) {
    if (id->qp != nullptr) library().rdma_destroy_qp(id.get());
    throw;
  }
  endpoint_ = std::move(id);
  endpoint_->context = static_cast<ConnectionManager::Handler*>(this);
}

// The first receive is posted before the peer can know of the queue pair.
void VerbsConnection::createQueuePair(rdma_cm_id* id) {
  deviceEvents_ = manager().subscribeTo(id->verbs);
  queue_ = manager().queueOn(id->verbs);
  queue_->join(this->id(), *this);
  pair_.emplace(id, *domain_, queue_->get(), this->id());
  pair_->setReceiveDepth(1);
}

QueuePair& VerbsConnection::pair() {
  if (!pair_) throw Failure(ENOTCONN, "the connection is not established");
  return *pair_;
}

void VerbsConnection::onEvent(const Event& event) {
  guard([&] { advance(event); });
}

void VerbsConnection::advance(const Event& event) {
  switch (event.type) {
    case RDMA_CM_EVENT_ADDR_RESOLVED:
      check(library().rdma_resolve_route(endpoint_.get(), kResolveTimeoutMs),
            "no RDMA device has a route to that address");
      return;
    case RDMA_CM_EVENT_ROUTE_RESOLVED: {
      domain_ = std::make_shared<Domain>(endpoint_->verbs);
      createQueuePair(endpoint_.get());
      if (isForReferences_) useStaging(domain_->staging(reactor(), 1));
      Greeting greeting = Greeting::ours();
      greeting.isForReferences = isForReferences_ ? 1 : 0;
      rdma_conn_param parameters = parametersFor(endpoint_->verbs, greeting, isForReferences_,
                                                 isForReferences_ ? kMaxReadsInFlight : 1);
      check(library().rdma_connect(endpoint_.get(), &parameters), "cannot connect");
      return;
    }
    case RDMA_CM_EVENT_ESTABLISHED:
      if (role() == Role::kAccepting) return;  // its first message may have come already
      if (!event.greeting.isOurs()) throw Failure(EPROTO, "the peer does not speak DAFS");
      return reportEstablished();
    case RDMA_CM_EVENT_ADDR_CHANGE:  // a hint only: the connection works, or fails by itself
    case RDMA_CM_EVENT_TIMEWAIT_EXIT:
      return;
    default:
      return failAfterCompletions(failureOf(event));
  }
}

// Messages that came before the failure are still in the completion queue.
void VerbsConnection::failAfterCompletions(const Failure& failure) {
  while (queue_ && !isClosed() && queue_->poll()) {
  }
  fail(failure);
}

void VerbsConnection::onDeviceEvent(const DeviceEvent& event) {
  if (isClosed() || !queue_ || event.device != endpoint_->verbs) return;
  const bool isOurPair = event.object == endpoint_->qp;
  const auto failure = [&](int error) {
    return Failure(error, "the connection broke: " + event.describe());
  };
  switch (event.type) {
    case IBV_EVENT_DEVICE_FATAL:
      return queue_->fail(failure(ENODEV));
    case IBV_EVENT_CQ_ERR:
      if (event.object == queue_->get()) queue_->fail(failure(ECONNRESET));
      return;
    case IBV_EVENT_PORT_ERR:
      if (event.port == endpoint_->port_num) failAfterCompletions(failure(ENETDOWN));
      return;
    case IBV_EVENT_QP_FATAL:
    case IBV_EVENT_QP_REQ_ERR:
    case IBV_EVENT_QP_ACCESS_ERR:
      if (isOurPair) failAfterCompletions(failure(ECONNRESET));
      return;
    case IBV_EVENT_COMM_EST:
      // A message has overtaken the last packet of the handshake, which may be lost. The call fails
      // if that packet has arrived since, and then there is nothing left to do.
      if (isOurPair) library().rdma_notify(endpoint_.get(), event.type);
      return;
    default:
      return;  // The rest are about subnet management, or about features that we do not use.
  }
}

void VerbsConnection::onCompletion(WorkId id, const ibv_wc& completion) {
  // A refusal flushes the first receive, and the event that follows says why.
  if (role() == Role::kConnecting && !maySend()) return;
  guard([&] {
    if (completion.status != IBV_WC_SUCCESS) throw failureOf(completion.status);
    if (id.isReceive) {
      deliver(pair_->oldestReceive(completion.byte_len));
      pair_->recycleReceive();
    } else {
      if (pair_->hasUnposted()) flushSoon();
      pair_->retireThrough(id.sequence);
    }
  });
}

void VerbsConnection::send(ConstBytes message) {
  pair().send(message);
  flushSoon();
}

void VerbsConnection::write(LocalBuffer from, const RemoteBuffer& to) {
  pair().write(std::move(from), to);
  flushSoon();
}

void VerbsConnection::read(LocalBuffer to, const RemoteBuffer& from, Done done) {
  pair_->read(std::move(to), from, std::move(done));
  flushSoon();
}

void VerbsConnection::flush() {
  pair().flush();
  reactor().wake(*queue_);
}

std::optional<RemoteBuffer> VerbsConnection::registerMemory(const std::shared_ptr<Memory>& memory) {
  pair();
  const Bytes bytes = memory->bytes();
  const auto address = std::bit_cast<uintptr_t>(bytes.data());
  const bool ownsItsPages = memory->backing() || (address | bytes.size()) % pageBytes() == 0;
  if (library().needsWholePages && !ownsItsPages) return std::nullopt;
  Owned<ibv_mr> registration = domain_->pin(
      bytes, IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE | IBV_ACCESS_REMOTE_READ);
  const uint32_t key = registration->rkey;
  regions_.emplace(key, Region{memory, std::move(registration)});
  return RemoteBuffer{.address = address, .key = key};
}

RemoteBuffer VerbsConnection::lend(std::shared_ptr<Mapping> pages) {
  const Bytes bytes = pages->bytes();
  lastLentAddress_ += kMaxTransferBytes;
  Owned<ibv_mr> registration = domain_->pinAt(bytes, lastLentAddress_);
  const uint32_t key = registration->rkey;
  regions_.emplace(
      key, Region{std::make_shared<Memory>(bytes, std::move(pages)), std::move(registration)});
  return {lastLentAddress_, static_cast<uint32_t>(bytes.size()), key};
}

ConstBytes VerbsConnection::lent(uint32_t key) const {
  const auto found = regions_.find(key);
  return found == regions_.end() ? ConstBytes{} : found->second.memory->bytes();
}

void VerbsConnection::deregister(uint32_t key) {
  const auto found = regions_.find(key);
  if (found == regions_.end()) return;
  // If the key stays valid, only breaking the connection keeps the peer out of the memory.
  const int error = library().ibv_dereg_mr(found->second.registration.get());
  if (error != 0) throw commandFailure(error, "cannot deregister memory");
  std::ignore = found->second.registration.release();
  regions_.erase(found);
}

// Once the queue pair is destroyed the device touches none of its memory, so nothing need drain.
void VerbsConnection::release() {
  if (endpoint_ && endpoint_->qp != nullptr) {
    // Any other failure means that the peer has disconnected first, or had never connected.
    if (library().rdma_disconnect(endpoint_.get()) < 0 && errno == EACCES) manager().fail(EACCES);
    library().rdma_destroy_qp(endpoint_.get());
  }
  if (queue_) queue_->leave(id());
  pair_.reset();
  regions_.clear();
}

}  // namespace dafs::verbs
