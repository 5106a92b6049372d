#include "transport/shm/ring.h"

#include <utility>

#include "base/failure.h"
#include "transport/limits.h"

namespace dafs::shm {
namespace {

struct RecordHeader {
  RecordKind kind;
  uint32_t payloadBytes;
};

// Records start on a cache line, so that writing one does not disturb the reading of the last.
constexpr size_t kRecordAlignment = 64;

uint32_t recordBytes(size_t payloadBytes) {
  return static_cast<uint32_t>(roundUp(sizeof(RecordHeader) + payloadBytes, kRecordAlignment));
}

[[noreturn]] void corrupt() { throw Failure(EPROTO, "the peer corrupted the shared ring"); }

}  // namespace

bool RingWriter::push(RecordKind kind, ConstBytes payload) {
  const uint32_t bytes = recordBytes(payload.size());
  const uint32_t untilEnd = Ring::kDataBytes - written_ % Ring::kDataBytes;
  const uint32_t skipped = bytes > untilEnd ? untilEnd : 0;
  const auto hasRoom = [&] { return written_ - consumed_ + skipped + bytes <= Ring::kDataBytes; };
  if (!hasRoom()) {
    // Pairs with finish(): the reader is done with these bytes before we write over them.
    consumed_ = ring_.consumed.load(std::memory_order_seq_cst);
    if (written_ - consumed_ > Ring::kDataBytes) corrupt();
    if (!hasRoom()) return false;
  }
  if (skipped > 0) {
    copyBytes(&ring_.data[written_ % Ring::kDataBytes],
              bytesOf(RecordHeader{RecordKind::kWrap, 0}));
    written_ += skipped;
  }
  std::byte* record = &ring_.data[written_ % Ring::kDataBytes];
  copyBytes(record, bytesOf(RecordHeader{kind, static_cast<uint32_t>(payload.size())}));
  copyBytes(record + sizeof(RecordHeader), payload);
  written_ += bytes;
  return true;
}

bool RingWriter::publish() {
  if (std::exchange(published_, written_) == written_) return false;
  // The reader must see the records, and the file data placed before them, with this position.
  // And either it sees the position in sleep(), or we see here that it sleeps.
  ring_.written.store(written_, std::memory_order_seq_cst);
  return ring_.readerAwake.load(std::memory_order_seq_cst) == 0 &&
         ring_.readerAwake.exchange(1) == 0;
}

void RingWriter::awaitRoom() {
  // Either the reader sees this in finish(), or our next push() sees the room that it made.
  ring_.writerWaiting.store(1, std::memory_order_seq_cst);
}

bool RingReader::refresh() {
  written_ = ring_.written.load(std::memory_order_seq_cst);  // pairs with publish()
  return written_ != consumed_;
}

std::optional<Record> RingReader::next() {
  while (written_ != consumed_) {
    const uint32_t available = written_ - consumed_;
    const uint32_t offset = consumed_ % Ring::kDataBytes;
    const uint32_t untilEnd = Ring::kDataBytes - offset;
    const auto header = load<RecordHeader>(&ring_.data[offset]);
    // Keeps the compiler from reading the header again after it has been checked.
    std::atomic_signal_fence(std::memory_order_seq_cst);
    if (header.payloadBytes > kMaxMessageBytes) corrupt();
    const bool wraps = header.kind == RecordKind::kWrap;
    const uint32_t bytes = wraps ? untilEnd : recordBytes(header.payloadBytes);
    if (available > Ring::kDataBytes || bytes > available || bytes > untilEnd) corrupt();
    consumed_ += bytes;
    if (!wraps)
      return Record{header.kind, {&ring_.data[offset + sizeof header], header.payloadBytes}};
  }
  return std::nullopt;
}

bool RingReader::finish() {
  ring_.consumed.store(consumed_, std::memory_order_seq_cst);  // pairs with awaitRoom()
  return ring_.writerWaiting.load(std::memory_order_seq_cst) != 0 &&
         ring_.writerWaiting.exchange(0) != 0;
}

bool RingReader::sleep() {
  awake_ = false;
  ring_.readerAwake.store(0, std::memory_order_seq_cst);  // pairs with publish()
  return !refresh();
}

void RingReader::wake() {
  if (!std::exchange(awake_, true)) ring_.readerAwake.store(1, std::memory_order_relaxed);
}

}  // namespace dafs::shm
