#include <algorithm>

#include "transport/network.h"

namespace dafs {
namespace {

constexpr size_t kStagingQuotaBytes = 8 * kMaxTransferBytes;

}  // namespace

Connection::Connection(Network& network, Role role, std::shared_ptr<StagingPool> staging)
    : network_(network),
      id_(network.nextId()),
      role_(role),
      staging_(std::move(staging)),
      quota_(std::make_shared<StagingQuota>(StagingQuota{.limitBytes = kStagingQuotaBytes})) {}

Reactor& Connection::reactor() const { return network_.reactor(); }

void Connection::fail(const Failure& failure) {
  if (std::exchange(closed_, true)) return;
  network_.retire(shared_from_this());
  if (staging_) staging_->cancel(*quota_);
  release();
  network_.completions().push(
      {.kind = CompletionKind::kClosed, .id = id_, .error = failure.error()},
      bytesOfText(failure.what()));
}

void Connection::checkMaySend() const {
  if (!maySend_) throw Failure(ENOTCONN, "the side that connected must send first");
}

void Connection::checkMayStartRdma() const {
  checkMaySend();
  if (role_ != rdmaInitiator()) throw Failure(EPERM, "only the other side starts RDMA");
}

uint32_t Connection::setReceiveDepth(uint32_t depth) {
  receiveDepth_ = postReceives(std::clamp(depth, 1U, kMaxReceiveDepth));
  return receiveDepth_;
}

void Connection::stage(size_t bytes, StagingPool::Ready ready) {
  staging_->acquire(quota_, bytes, std::move(ready));
}

void Connection::flushSoon() {
  if (!std::exchange(awaitsFlush_, true)) network_.scheduleFlush(shared_from_this());
}

void Connection::reportEstablished() {
  maySend_ = true;
  network_.completions().push({.kind = CompletionKind::kEstablished, .id = id_});
}

void Connection::deliver(ConstBytes message) {
  CompletionQueue& completions = network_.completions();
  // Nothing is answered within a batch, so a peer that keeps to its credits stays under the depth.
  if (std::exchange(batch_, completions.batch()) != completions.batch()) deliveredInBatch_ = 0;
  if (++deliveredInBatch_ > receiveDepth_) {
    throw Failure(EPROTO, "the peer sent more messages than there were receives for");
  }
  maySend_ = true;
  completions.push({.kind = CompletionKind::kMessage, .id = id_}, message);
}

}  // namespace dafs
