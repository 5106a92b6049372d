#include "transport/network.h"

namespace dafs {
namespace {

constexpr size_t kPlainStagingArenas = 1024;
constexpr uint32_t kMaxId = (1U << 30) - 1;  // so that an id is a small integer to JavaScript

}  // namespace

Network::Network(Reactor& reactor, CompletionQueue& completions)
    : reactor_(reactor),
      completions_(completions),
      plainStaging_(std::make_shared<StagingPool>(reactor, kPlainStagingArenas)) {}

void Network::shutDown() {
  listeners_.clear();
  while (!connections_.empty()) {
    connections_.begin()->second->fail({ECANCELED, "the thread is ending"});
  }
  unflushed_.clear();
  reactor_.sweep();
}

Provider& Network::provider(TransportKind kind) {
  constexpr std::array kMakers{makeTcpProvider, makeShmProvider, makeVerbsProvider};
  const auto index = static_cast<size_t>(kind);
  if (!providers_.at(index)) providers_[index] = kMakers[index](*this);
  return *providers_[index];
}

uint32_t Network::connect(TransportKind kind, const Endpoint& endpoint) {
  return adopt(provider(kind).connect(endpoint));
}

uint32_t Network::adopt(const std::shared_ptr<Connection>& connection) {
  connections_.emplace(connection->id(), connection);
  return connection->id();
}

Network::Listening Network::listen(TransportKind kind, const Endpoint& endpoint) {
  const uint32_t id = nextId();
  const auto added = listeners_.emplace(id, provider(kind).listen(endpoint, id));
  return {id, added.first->second->port()};
}

void Network::stopListening(uint32_t listenerId) { listeners_.erase(listenerId); }

Connection* Network::find(uint32_t connectionId) const {
  const auto found = connections_.find(connectionId);
  return found == connections_.end() ? nullptr : found->second.get();
}

bool Network::flush() {
  if (unflushed_.empty()) return false;
  flushing_.swap(unflushed_);
  for (const std::shared_ptr<Connection>& connection : flushing_) {
    connection->awaitsFlush_ = false;
    connection->guard([&] { connection->flush(); });
  }
  flushing_.clear();
  return hasUnflushed();
}

uint32_t Network::nextId() {
  do {
    lastId_ = lastId_ % kMaxId + 1;
  } while (connections_.contains(lastId_) || listeners_.contains(lastId_));
  return lastId_;
}

void Network::accept(const std::shared_ptr<Connection>& connection, uint32_t listenerId,
                     const Peer& peer) {
  completions_.push({.kind = CompletionKind::kAccepted,
                     .id = adopt(connection),
                     .value = listenerId,
                     .flags = peer.user},
                    bytesOfText(peer.details));
}

void Network::endListener(uint32_t listenerId, const Failure& failure) {
  auto ended = listeners_.extract(listenerId);
  if (!ended) return;
  reactor_.bury(std::move(ended.mapped()));
  completions_.push({.kind = CompletionKind::kClosed, .id = listenerId, .error = failure.error()},
                    bytesOfText(failure.what()));
}

void Network::reportRefusal(uint32_t listenerId, const Failure& failure) {
  completions_.push({.kind = CompletionKind::kRefused, .id = listenerId, .error = failure.error()},
                    bytesOfText(failure.what()));
}

void Network::reportDeviceEvent(uint32_t listenerId, const std::string& description, bool isBad) {
  completions_.push(
      {.kind = CompletionKind::kDeviceEvent, .id = listenerId, .error = isBad ? EIO : 0},
      bytesOfText(description));
}

void Network::retire(std::shared_ptr<Connection> connection) {
  connections_.erase(connection->id());
  reactor_.bury(std::move(connection));
}

void Network::scheduleFlush(std::shared_ptr<Connection> connection) {
  unflushed_.push_back(std::move(connection));
}

}  // namespace dafs
