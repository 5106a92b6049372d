#pragma once

#include <deque>

#include "transport/provider.h"
#include "transport/region_table.h"
#include "transport/tcp/frame_reader.h"
#include "transport/tcp/send_queue.h"

namespace dafs::tcp {

// Messages and RDMA as frames on one socket. Written bytes are received straight into the
// registered memory.
class TcpConnection final : public Connection, FrameReader::Sink {
 public:
  TcpConnection(Network& network, Role role, Descriptor socket);

  void send(ConstBytes message) override;
  void flush() override;
  std::optional<RemoteBuffer> registerMemory(const std::shared_ptr<Memory>& memory) override;
  void deregister(uint32_t key) override;
  void write(LocalBuffer from, const RemoteBuffer& to) override;
  void read(LocalBuffer to, const RemoteBuffer& from, Done done) override;
  [[nodiscard]] bool canWritePages() const override { return true; }
  void writePages(const std::shared_ptr<PageSource>& from, uint64_t position,
                  const RemoteBuffer& to, const Done& done) override;

 private:
  struct PendingRead {
    LocalBuffer to;
    Done done;
  };

  void release() override;
  void onReady();
  void finishConnecting();
  void receive();

  void onMessage(ConstBytes message) override { deliver(message); }
  void onReadRequest(const RemoteBuffer& buffer) override;
  Bytes onPayloadStart(const FrameHeader& header) override;
  void onPayloadEnd(const FrameHeader& header) override;

  Descriptor socket_;
  Reactor::Watch watch_;
  Bytes scratch_;
  bool connecting_;
  bool blocked_ = false;
  bool expectsLargePayloads_ = false;
  SendQueue output_;
  FrameReader input_;
  RegionTable regions_;
  uint32_t lastKey_ = 0;
  std::shared_ptr<void> placingInto_;
  std::deque<PendingRead> reads_;
};

}  // namespace dafs::tcp
