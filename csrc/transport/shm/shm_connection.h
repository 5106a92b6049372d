#pragma once

#include <deque>
#include <vector>

#include "transport/provider.h"
#include "transport/shm/control_socket.h"
#include "transport/shm/ring.h"
#include "transport/shm/shared_regions.h"
#include "transport/shm/shared_views.h"

namespace dafs::shm {

// Messages in two shared rings. RDMA is the accepting side using the other's memory as its own.
class ShmConnection final : public Connection, Poller {
 public:
  ShmConnection(Network& network, Role role, Descriptor socket);
  ~ShmConnection() override;

  void send(ConstBytes message) override;
  void flush() override;
  std::optional<RemoteBuffer> registerMemory(const std::shared_ptr<Memory>& memory) override;
  void deregister(uint32_t key) override;
  void limitPeerMemory(uint64_t bytes) override { mapped_.limit(bytes); }
  void write(LocalBuffer from, const RemoteBuffer& to) override;
  void read(LocalBuffer to, const RemoteBuffer& from, Done done) override;
  std::optional<HeldBytes> map(const RemoteBuffer& buffer) override {
    return mapped_.resolve(buffer);
  }
  [[nodiscard]] Bytes peek(const RemoteBuffer& buffer) const override {
    return mapped_.peek(buffer);
  }
  Views* views() override { return rings_ ? &rings_->views : nullptr; }

 private:
  struct Rings {
    Rings(std::shared_ptr<Mapping> mapping, ShmConnection& owner);
    std::shared_ptr<Mapping> memory;
    RingWriter output;
    RingReader input;
    SharedViews views;
  };
  // A record that waits for room in the ring, or for its slab to cross the socket.
  struct Waiting {
    RecordKind kind;
    std::vector<std::byte> payload;
    std::shared_ptr<Slab> slab;
  };

  void release() override;
  bool poll() override;
  bool arm() override;

  void offerRings();
  void enqueue(RecordKind kind, ConstBytes payload, std::shared_ptr<Slab> slab = nullptr);
  bool sendBacklog();
  void wakePeer();
  void onSocketReady();
  bool receivePacket();
  void receiveRecords();
  void apply(const Record& record);

  ControlSocket socket_;
  Reactor::Watch watch_;
  std::optional<Rings> rings_;
  std::deque<Waiting> backlog_;
  size_t backlogBytes_ = 0;
  std::optional<Instant> owesDoorbellSince_;
  size_t unannounced_ = 0;  // messages
  OfferedRegions offered_;
  MappedRegions mapped_;
};

}  // namespace dafs::shm
