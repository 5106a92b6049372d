#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "base/descriptor.h"
#include "base/failure.h"
#include "transport/completion_queue.h"
#include "transport/limits.h"
#include "transport/memory.h"
#include "transport/references.h"
#include "transport/staging.h"

// The one interface that verbs, shm and tcp provide: the Direct Access Transport model of draft
// section 2.3. Each provider enforces the strictest rule of any:
//
// - Messages arrive whole and in order. More than the receiver's depth break the connection.
// - Only the side that connected registers memory, and only the side that accepted starts RDMA.
//   On a connection for references it is the other way round.
// - The side that connected sends first.
// - An RDMA write has landed before any later message arrives.
// - A wrong key or range breaks the connection.
// - Nothing here blocks, and nothing is called from another thread.
namespace dafs {

class Network;

// A numeric host and a port; or, for shm, a socket path, where a leading '@' marks an abstract
// name.
struct Endpoint {
  std::string address;
  uint16_t port = 0;
  // These two are only for connecting with RDMA.
  bool isForReferences = false;
  std::optional<uint8_t> typeOfService = std::nullopt;
};

// A file whose cached pages a provider may send without copying them.
class PageSource : Pinned {
 public:
  virtual ~PageSource() = default;
  [[nodiscard]] virtual int descriptor() const = 0;
  // Whether the range can be read without waiting for a disk.
  virtual bool isCached(uint64_t position, size_t length) = 0;
};

enum class Role { kConnecting, kAccepting };

// A queue pair. Its operations throw Failure when the connection cannot go on; callers run them
// under guard(), which then breaks it.
class Connection : public std::enable_shared_from_this<Connection>, Pinned {
 public:
  // Called once, on the polling thread. False if the transfer did not happen in full.
  using Done = std::function<void(bool)>;

  Connection(Network& network, Role role, std::shared_ptr<StagingPool> staging);
  virtual ~Connection() = default;

  [[nodiscard]] uint32_t id() const { return id_; }
  [[nodiscard]] Role role() const { return role_; }
  [[nodiscard]] bool isClosed() const { return closed_; }

  template <typename Action>
  void guard(Action&& action) {
    try {
      if (!closed_) action();
    } catch (const Failure& failure) {
      fail(failure);
    }
  }

  // Breaks the connection and reports it, once. This process's side of it touches no registered
  // memory afterwards; a peer that has memory mapped is cut off by Memory::revoke.
  void fail(const Failure& failure);

  // Throw unless the rules above allow it.
  void checkMaySend() const;
  void checkMayStartRdma() const;

  // Queues a copy of `message`. It leaves at the next flush.
  virtual void send(ConstBytes message) = 0;
  virtual void flush() = 0;
  // How many reads for the peer wait their turn on this thread, so that their replies are near.
  size_t queuedReads = 0;
  // Keeps this many receives posted, or as many as there is memory for, and returns the number.
  uint32_t setReceiveDepth(uint32_t depth);

  // Offers memory to the peer. Nothing, if this provider cannot reach that kind of memory.
  virtual std::optional<RemoteBuffer> registerMemory(const std::shared_ptr<Memory>& memory) = 0;
  virtual void deregister(uint32_t key) = 0;
  // Where the peer's memory is mapped here, offering more than this breaks the connection.
  virtual void limitPeerMemory(uint64_t /*bytes*/) {}

  // Lends a buffer for write() and read().
  void stage(size_t bytes, StagingPool::Ready ready);
  virtual void write(LocalBuffer from, const RemoteBuffer& to) = 0;
  // Calls `done` in every case, and does not throw.
  virtual void read(LocalBuffer to, const RemoteBuffer& from, Done done) = 0;

  // Shortcuts past staging, where a provider has them.
  virtual std::optional<HeldBytes> map(const RemoteBuffer& /*buffer*/) { return std::nullopt; }
  // As map(), but valid only until the next completion is looked for; and empty for a bad key.
  [[nodiscard]] virtual Bytes peek(const RemoteBuffer& /*buffer*/) const { return {}; }
  [[nodiscard]] virtual bool canWritePages() const { return false; }
  virtual void writePages(const std::shared_ptr<PageSource>& /*from*/, uint64_t /*position*/,
                          const RemoteBuffer& /*to*/, const Done& done) {
    done(false);
  }

  // Null where the connection has none.
  virtual Views* views() { return nullptr; }
  virtual Copies* copies() { return nullptr; }

 protected:
  [[nodiscard]] virtual Role rdmaInitiator() const { return Role::kAccepting; }
  [[nodiscard]] Reactor& reactor() const;
  void useStaging(std::shared_ptr<StagingPool> staging) { staging_ = std::move(staging); }

  [[nodiscard]] bool maySend() const { return maySend_; }
  void flushSoon();
  void reportEstablished();
  void deliver(ConstBytes message);

  // Lets go of everything, and calls each outstanding Done.
  virtual void release() = 0;
  virtual uint32_t postReceives(uint32_t depth) { return depth; }

 private:
  friend class Network;

  Network& network_;
  uint32_t id_;
  Role role_;
  bool closed_ = false;
  bool awaitsFlush_ = false;
  bool maySend_ = false;
  uint32_t receiveDepth_ = 1;  // for the first message of a session
  uint32_t deliveredInBatch_ = 0;
  uint64_t batch_ = 0;
  std::shared_ptr<StagingPool> staging_;
  std::shared_ptr<StagingQuota> quota_;
};

class Listener : Pinned {
 public:
  virtual ~Listener() = default;
  [[nodiscard]] virtual uint16_t port() const = 0;
};

class Provider : Pinned {
 public:
  virtual ~Provider() = default;
  // Success or failure is reported through the completion queue, unless it throws at once.
  virtual std::shared_ptr<Connection> connect(const Endpoint& endpoint) = 0;
  // Hands each new connection to Network::accept, under `listenerId`.
  virtual std::unique_ptr<Listener> listen(const Endpoint& endpoint, uint32_t listenerId) = 0;
};

std::unique_ptr<Provider> makeTcpProvider(Network& network);
std::unique_ptr<Provider> makeShmProvider(Network& network);
// Its first use loads the RDMA libraries, and throws, naming the cause, where RDMA cannot work.
std::unique_ptr<Provider> makeVerbsProvider(Network& network);
extern const bool kBuiltWithVerbs;

// A connection with the framing of tcp, and a socket at which its bytes come out and go in, for
// the caller to carry them some other way.
struct Tunnel {
  std::shared_ptr<Connection> connection;
  Descriptor end;
};
Tunnel openTunnel(Network& network, Role role);

}  // namespace dafs
