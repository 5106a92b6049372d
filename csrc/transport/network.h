#pragma once

#include <array>
#include <unordered_map>
#include <vector>

#include "transport/provider.h"

namespace dafs {

// lib/transport/records.ts has the same numbers.
enum class TransportKind : uint32_t { kTcp = 0, kShm = 1, kRdma = 2 };

// What the kernel says of the other end of a connection.
struct Peer {
  uint32_t user = kUnknownUser;
  // On shm, its group ids, the main one first, in decimal with spaces between. Else its address.
  std::string details;
};

// The connections and listeners of one thread, by number, and what they share.
class Network : Pinned {
 public:
  struct Listening {
    uint32_t id;
    uint16_t port;
  };

  Network(Reactor& reactor, CompletionQueue& completions);
  // Breaks every connection. Call it while those who wait on them can still be told.
  void shutDown();

  uint32_t connect(TransportKind kind, const Endpoint& endpoint);
  // Takes in a connection that was made without a provider.
  uint32_t adopt(const std::shared_ptr<Connection>& connection);
  Listening listen(TransportKind kind, const Endpoint& endpoint);
  void stopListening(uint32_t listenerId);
  // Null once the connection has closed.
  [[nodiscard]] Connection* find(uint32_t connectionId) const;
  // Sends what connections have queued. True if some have more to send.
  bool flush();
  [[nodiscard]] bool hasUnflushed() const { return !unflushed_.empty(); }

  // For providers.
  [[nodiscard]] Reactor& reactor() const { return reactor_; }
  [[nodiscard]] CompletionQueue& completions() const { return completions_; }
  [[nodiscard]] const std::shared_ptr<StagingPool>& plainStaging() const { return plainStaging_; }
  // Where any connection may receive, until it returns.
  [[nodiscard]] Bytes scratch() const { return scratch_.bytes(); }
  uint32_t nextId();
  void accept(const std::shared_ptr<Connection>& connection, uint32_t listenerId, const Peer& peer);
  // Stops a listener that cannot go on, and reports that. Its connections are not affected.
  void endListener(uint32_t listenerId, const Failure& failure);
  void reportRefusal(uint32_t listenerId, const Failure& failure);
  void reportDeviceEvent(uint32_t listenerId, const std::string& description, bool isBad);
  void retire(std::shared_ptr<Connection> connection);
  void scheduleFlush(std::shared_ptr<Connection> connection);

 private:
  Provider& provider(TransportKind kind);

  Reactor& reactor_;
  CompletionQueue& completions_;
  std::shared_ptr<StagingPool> plainStaging_;
  Mapping scratch_{128 * kKiB};
  std::array<std::unique_ptr<Provider>, 3> providers_;  // each made when first used
  std::unordered_map<uint32_t, std::unique_ptr<Listener>> listeners_;
  std::unordered_map<uint32_t, std::shared_ptr<Connection>> connections_;
  std::vector<std::shared_ptr<Connection>> unflushed_;
  std::vector<std::shared_ptr<Connection>> flushing_;
  uint32_t lastId_ = 0;
};

}  // namespace dafs
