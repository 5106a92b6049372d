#pragma once

#include <unordered_map>

#include "transport/provider.h"
#include "transport/verbs/connection_manager.h"
#include "transport/verbs/queue_pair.h"

namespace dafs::verbs {

// A reliable connection, set up through rdma_cm, which takes the device and GID from the route.
class VerbsConnection final : public Connection,
                              ConnectionManager::Handler,
                              SharedQueue::Member,
                              Copies {
 public:
  VerbsConnection(Network& network, Role role, std::shared_ptr<ConnectionManager> manager);
  ~VerbsConnection() override;

  void connect(const Endpoint& endpoint);
  // Takes over `id` only if it succeeds, so that the caller can still reject the request.
  void accept(Owned<rdma_cm_id>& id, const Event& request, std::shared_ptr<Domain> domain);

  void send(ConstBytes message) override;
  void flush() override;
  std::optional<RemoteBuffer> registerMemory(const std::shared_ptr<Memory>& memory) override;
  void deregister(uint32_t key) override;
  void write(LocalBuffer from, const RemoteBuffer& to) override;
  void read(LocalBuffer to, const RemoteBuffer& from, Done done) override;
  Copies* copies() override {
    return isForReferences_ && role() == Role::kAccepting ? this : nullptr;
  }

 private:
  struct Region {
    std::shared_ptr<Memory> memory;
    Owned<ibv_mr> registration;
  };

  RemoteBuffer lend(std::shared_ptr<Mapping> pages) override;
  [[nodiscard]] ConstBytes lent(uint32_t key) const override;

  [[nodiscard]] Role rdmaInitiator() const override {
    return isForReferences_ ? Role::kConnecting : Role::kAccepting;
  }
  void release() override;
  uint32_t postReceives(uint32_t depth) override { return pair().setReceiveDepth(depth); }
  void onEvent(const Event& event) override;
  void onDeviceEvent(const DeviceEvent& event) override;
  void onChannelFailure(const Failure& failure) override { fail(failure); }
  void onCompletion(WorkId id, const ibv_wc& completion) override;
  void onQueueFailure(const Failure& failure) override { fail(failure); }

  void advance(const Event& event);
  void failAfterCompletions(const Failure& failure);
  void createQueuePair(rdma_cm_id* id);
  QueuePair& pair();

  // Outlives all else on the device: librdmacm closes a removed device along with its last id.
  Owned<rdma_cm_id> endpoint_;
  std::shared_ptr<DeviceEvents> deviceEvents_;
  std::shared_ptr<Domain> domain_;
  std::shared_ptr<SharedQueue> queue_;
  std::optional<QueuePair> pair_;
  std::unordered_map<uint32_t, Region> regions_;
  bool isForReferences_ = false;
  uint64_t lastLentAddress_ = 0;
};

}  // namespace dafs::verbs
