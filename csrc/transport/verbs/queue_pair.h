#pragma once

#include <deque>
#include <vector>

#include "transport/provider.h"
#include "transport/verbs/domain.h"
#include "transport/verbs/shared_queue.h"

namespace dafs::verbs {

// The two work queues of a reliable connection. Uses only SEND, RECV, WRITE and READ with one
// segment each, which every transport has. Destroy it after the queue pair itself.
class QueuePair : Pinned {
 public:
  // Creates the queue pair on `id`, which owns it.
  QueuePair(rdma_cm_id* id, Domain& domain, ibv_cq* completions, uint32_t connection);
  ~QueuePair();

  void send(ConstBytes message);
  void write(LocalBuffer from, const RemoteBuffer& to);
  void read(LocalBuffer to, const RemoteBuffer& from, Connection::Done done);
  // Posts what has been queued, as far as there is room, with one signal for each chain.
  void flush();
  [[nodiscard]] bool hasUnposted() const { return posted_ < work_.size(); }
  // A completion stands for all the requests before it too.
  void retireThrough(uint16_t sequence);

  uint32_t setReceiveDepth(uint32_t depth);
  [[nodiscard]] ConstBytes oldestReceive(size_t bytes) const {
    return {receives_.front().data, bytes};
  }
  // Posts the oldest receive again, unless the depth has fallen.
  void recycleReceive();

 private:
  struct Work {
    ibv_wr_opcode opcode = IBV_WR_SEND;
    std::vector<std::byte> message;
    std::optional<Domain::Slot> slot;
    LocalBuffer local;
    RemoteBuffer remote;
    Connection::Done done;
  };

  bool describe(Work& work, ibv_send_wr& request, ibv_sge& segment);
  void postReceive(Domain::Slot slot);

  Domain& domain_;
  uint32_t connection_;
  ibv_qp* pair_ = nullptr;
  uint32_t maxInlineBytes_ = 0;
  std::deque<Work> work_;  // the first posted_ are with the device
  size_t posted_ = 0;
  uint16_t firstSequence_ = 0;
  size_t backlogBytes_ = 0;
  std::optional<Domain::Slot> spare_;  // so that a send can always make progress
  std::deque<Domain::Slot> receives_;
  uint32_t receiveDepth_ = 0;
};

}  // namespace dafs::verbs
