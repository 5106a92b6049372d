#include "transport/shm/shm_connection.h"

#include <sys/epoll.h>

#include "transport/network.h"
#include "transport/socket.h"

namespace dafs::shm {
namespace {

struct RingsMemory {
  std::array<Ring, 2> rings;
  Tokens tokens;
};

constexpr size_t kRingsBytes = sizeof(RingsMemory);
constexpr Duration kMaxDoorbellDelay = std::chrono::microseconds(250);

RingsMemory& layoutOf(const Mapping& memory) {
  return *static_cast<RingsMemory*>(static_cast<void*>(memory.bytes().data()));
}

// The ring that the side with this role writes.
Ring& ringOf(const Mapping& memory, Role role) {
  return layoutOf(memory).rings[role == Role::kConnecting ? 0 : 1];
}

Role otherThan(Role role) {
  return role == Role::kConnecting ? Role::kAccepting : Role::kConnecting;
}

template <typename Plain>
Plain payloadOf(const Record& record) {
  if (record.payload.size() != sizeof(Plain)) throw Failure(EPROTO, "the peer sent a bad record");
  const auto value = load<Plain>(record.payload.data());
  std::atomic_signal_fence(std::memory_order_seq_cst);  // use this copy, never the ring again
  return value;
}

}  // namespace

ShmConnection::Rings::Rings(std::shared_ptr<Mapping> mapping, ShmConnection& owner)
    : memory(std::move(mapping)),
      output(ringOf(*memory, owner.role())),
      input(ringOf(*memory, otherThan(owner.role()))),
      views(layoutOf(*memory).tokens, owner.socket_, [&owner] { return owner.receivePacket(); }) {}

ShmConnection::ShmConnection(Network& network, Role role, Descriptor socket)
    : Connection(network, role, network.plainStaging()),
      socket_(std::move(socket)),
      watch_(network.reactor(), [this] { guard([this] { onSocketReady(); }); }) {
  watch_.set(socket_.descriptor(), EPOLLIN);
  if (role == Role::kConnecting) offerRings();
}

ShmConnection::~ShmConnection() { reactor().forget(*this); }

// The connecting side pays for the rings, so that a stranger cannot make the server allocate.
void ShmConnection::offerRings() {
  const Slab slab(kRingsBytes);
  slab.reserve(0, kRingsBytes);
  rings_.emplace(Slab::mapReceived(slab.descriptor()), *this);
  if (!socket_.sendMemory(PacketKind::kRings, kTransportVersion, slab.descriptor())) {
    throw socketFailure(EAGAIN);
  }
  reportEstablished();
}

void ShmConnection::enqueue(RecordKind kind, ConstBytes payload, std::shared_ptr<Slab> slab) {
  if (slab || !backlog_.empty() || !rings_ || !rings_->output.push(kind, payload)) {
    if (kind == RecordKind::kMessage) backlogBytes_ += payload.size() + sizeof(Waiting);
    if (backlogBytes_ > kMaxBacklogBytes) {
      throw Failure(ENOBUFS, "the peer keeps asking but does not read the answers");
    }
    backlog_.push_back({kind, {payload.begin(), payload.end()}, std::move(slab)});
  }
  flushSoon();
}

void ShmConnection::send(ConstBytes message) {
  unannounced_++;
  enqueue(RecordKind::kMessage, message);
}

void ShmConnection::flush() {
  if (!rings_) return;
  const bool socketHasRoom = sendBacklog();
  watch_.set(socket_.descriptor(), socketHasRoom ? EPOLLIN : EPOLLIN | EPOLLOUT);
  // An answer is likely. Saying first that we are awake spares the peer a doorbell.
  rings_->input.wake();
  reactor().wake(*this);
  if (rings_->output.publish() && !owesDoorbellSince_) owesDoorbellSince_ = Clock::now();
  wakePeer();
}

// Waking costs both sides more than a read does. So a peer with many in flight is woken when half
// of them are done, and deals with those while we do the rest.
void ShmConnection::wakePeer() {
  if (owesDoorbellSince_ && queuedReads > unannounced_ &&
      Clock::now() - *owesDoorbellSince_ < kMaxDoorbellDelay) {
    return flushSoon();
  }
  if (std::exchange(owesDoorbellSince_, std::nullopt)) socket_.ring();
  unannounced_ = 0;
}

// Returns false if it stopped at a full socket.
bool ShmConnection::sendBacklog() {
  for (; !backlog_.empty(); backlog_.pop_front()) {
    Waiting& next = backlog_.front();
    if (next.slab) {
      const uint32_t id = load<Registration>(next.payload.data()).slab;
      if (!socket_.sendMemory(PacketKind::kSlab, id, next.slab->descriptor())) return false;
      next.slab.reset();
    }
    if (!rings_->output.push(next.kind, next.payload)) {
      rings_->output.awaitRoom();
      if (!rings_->output.push(next.kind, next.payload)) break;
    }
    if (next.kind == RecordKind::kMessage) backlogBytes_ -= next.payload.size() + sizeof(Waiting);
  }
  return true;
}

std::optional<RemoteBuffer> ShmConnection::registerMemory(const std::shared_ptr<Memory>& memory) {
  if (memory->slab() == nullptr) return std::nullopt;
  const OfferedRegions::Offer offer = offered_.add(*memory);
  enqueue(RecordKind::kRegister, bytesOf(offer.registration),
          offer.isNewSlab ? memory->backing() : nullptr);
  return RemoteBuffer{.key = offer.registration.key};
}

void ShmConnection::deregister(uint32_t key) {
  offered_.remove(key);
  enqueue(RecordKind::kDeregister, bytesOf(key));
}

void ShmConnection::write(LocalBuffer from, const RemoteBuffer& to) {
  copyBytes(mapped_.resolve(to).bytes.data(), from.bytes);
}

void ShmConnection::read(LocalBuffer to, const RemoteBuffer& from, Done done) {
  guard([&] { copyBytes(to.bytes.data(), mapped_.resolve(from).bytes); });
  done(!isClosed());
}

void ShmConnection::release() {
  if (rings_) rings_->views.withdrawAll();
  reactor().forget(*this);
  watch_.cancel();
  socket_.close();
  backlog_.clear();
  offered_.clear();
  mapped_.clear();
  rings_.reset();
}

bool ShmConnection::poll() {
  if (!rings_->input.refresh()) return false;
  guard([this] { receiveRecords(); });
  return true;
}

bool ShmConnection::arm() { return rings_->input.sleep(); }

void ShmConnection::onSocketReady() {
  receivePacket();  // nearly always the only one, and epoll reports the socket again if not
  if (rings_) {
    reactor().wake(*this);
    if (rings_->input.refresh()) receiveRecords();  // also the peer's last words
  }
  if (socket_.ended()) throw socketFailure(0);
  if (!backlog_.empty()) flushSoon();
}

bool ShmConnection::receivePacket() {
  std::optional<Packet> packet = socket_.receive();
  if (!packet) return false;
  if (packet->kind == PacketKind::kDoorbell) {
    if (rings_) reactor().wake(*this);
    if (!backlog_.empty()) flushSoon();
  } else if (packet->kind == PacketKind::kView && rings_ && role() == Role::kConnecting) {
    rings_->views.onOffer(std::move(*packet));
  } else if (packet->kind == PacketKind::kSlab && rings_ && role() == Role::kAccepting) {
    mapped_.addSlab(packet->value, packet->memory.get());
  } else if (packet->kind == PacketKind::kRings && !rings_ && packet->value == kTransportVersion) {
    std::shared_ptr<Mapping> memory = Slab::mapReceived(packet->memory.get());
    if (memory->bytes().size() != kRingsBytes) throw Failure(EPROTO, "the peer's rings are unfit");
    rings_.emplace(std::move(memory), *this);
  } else {
    throw Failure(EPROTO, "the peer sent an unexpected packet");
  }
  return true;
}

void ShmConnection::receiveRecords() {
  rings_->input.wake();
  while (const std::optional<Record> record = rings_->input.next()) apply(*record);
  if (rings_->input.finish()) socket_.ring();
}

void ShmConnection::apply(const Record& record) {
  switch (record.kind) {
    case RecordKind::kMessage:
      return deliver(record.payload);
    case RecordKind::kRegister: {
      const auto registration = payloadOf<Registration>(record);
      // Its slab was sent first, so it is in the socket by now.
      for (size_t count = 0; count < kMaxRegions && !mapped_.hasSlab(registration.slab); count++) {
        if (!receivePacket()) break;
      }
      return mapped_.add(registration);
    }
    case RecordKind::kDeregister:
      return mapped_.remove(payloadOf<uint32_t>(record));
    default:
      throw Failure(EPROTO, "the peer sent a record of an unknown kind");
  }
}

}  // namespace dafs::shm
