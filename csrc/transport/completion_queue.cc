#include "transport/completion_queue.h"

#include "transport/limits.h"

namespace dafs {

CompletionQueue::CompletionQueue() : memory_(std::make_shared<Mapping>(2 * kMaxTransferBytes)) {}

void CompletionQueue::push(Completion completion, ConstBytes payload, ConstBytes rest) {
  completion.payloadBytes = static_cast<uint32_t>(payload.size() + rest.size());
  const size_t recordBytes = sizeof completion + roundUp(completion.payloadBytes, 8);
  std::byte* record = nullptr;
  if (overflow_.empty() && fitsWithin(usedBytes_, recordBytes, memory_->bytes().size())) {
    record = memory_->bytes().data() + usedBytes_;
    usedBytes_ += recordBytes;
  } else {
    record = overflow_.emplace_back(recordBytes).data();
  }
  copyBytes(record, bytesOf(completion));
  copyBytes(record + sizeof completion, payload);
  copyBytes(record + sizeof completion + payload.size(), rest);
}

size_t CompletionQueue::publish() {
  publishedBytes_ = usedBytes_;
  return publishedBytes_;
}

void CompletionQueue::recycle() {
  if (publishedBytes_ == 0) return;
  const Bytes memory = memory_->bytes();
  usedBytes_ -= publishedBytes_;
  std::memmove(memory.data(), memory.data() + publishedBytes_, usedBytes_);
  publishedBytes_ = 0;
  batch_++;
  while (!overflow_.empty() && fitsWithin(usedBytes_, overflow_.front().size(), memory.size())) {
    copyBytes(memory.data() + usedBytes_, overflow_.front());
    usedBytes_ += overflow_.front().size();
    overflow_.pop_front();
  }
}

}  // namespace dafs
