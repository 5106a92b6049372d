// Runs a ring's writer and reader in any order, while a peer may write over any of the shared
// memory. Until it does, the ring is a queue that loses no record and no wake-up. Afterwards each
// side still stays inside the ring, does bounded work, and fails only with EPROTO.
#include <deque>
#include <memory>

#include "choices.h"
#include "transport/limits.h"
#include "transport/shm/ring.h"

namespace dafs::fuzz {
namespace {

using shm::Record;
using shm::RecordKind;
using shm::Ring;

constexpr uint32_t kHeaderBytes = 8;
constexpr uint32_t kAlignment = 64;

// On the heap, where ASan guards the byte after its data.
Ring& theRing() {
  static const auto ring = std::make_unique<Ring>();
  return *ring;
}

struct Ends {
  shm::RingWriter writer{theRing()};
  shm::RingReader reader{theRing()};
  uint32_t position = 0;
};

// Ends that have carried almost 4 GiB, so that their positions are about to wrap.
Ends makeOldEnds() {
  Ends ends;
  const std::vector<std::byte> payload(kMaxMessageBytes - kHeaderBytes);
  for (; ends.position < UINT32_MAX - 2 * kMaxMessageBytes; ends.position += kMaxMessageBytes) {
    invariant(ends.writer.push(RecordKind::kMessage, payload), "an empty ring has room");
    ends.writer.publish();
    invariant(ends.reader.refresh() && ends.reader.next(), "a published record arrives");
    ends.reader.finish();
  }
  return ends;
}

const Ends& oldEnds() {
  static const Ends ends = makeOldEnds();
  return ends;
}

class Scene {
 public:
  Scene(Choices& choices, const Ends& ends) : choices_(choices), ends_(ends) {
    ring_.written = ring_.consumed = ends.position;
    ring_.readerAwake = ring_.writerWaiting = 0;
    std::memset(&ring_.data[0], 0, Ring::kDataBytes);
  }

  [[nodiscard]] bool isHonest() const { return honest_; }

  void step() {
    switch (choices_.upTo(9)) {
      case 0:
        return push();
      case 1:
        for (uint32_t count = choices_.upTo(15); count > 0; count--) push();
        return;
      case 2:
        return publish();
      case 3:
        return refresh();
      case 4:
        return read(1);
      case 5:
        return drain();
      case 6:
        return finish();
      case 7:
        return sleepOrWake();
      case 8:
        return forgePosition();
      default:
        return forgeRecord();
    }
  }

  void drain() {
    publish();
    refresh();
    read(SIZE_MAX);
    finish();
    expect(queue_.empty(), "every record arrives");
  }

 private:
  void expect(bool holds, const char* claim) const { invariant(holds || !honest_, claim); }

  void push() {
    const auto kind = static_cast<RecordKind>(2 + choices_.upTo(2));
    const ConstBytes payload =
        choices_.filler(choices_.around(kMaxMessageBytes) % (kMaxMessageBytes + 1));
    if (!ends_.writer.push(kind, payload)) {
      // A record may also need as much again, to skip the end of the ring.
      expect(unfinishedBytes_ + 3 * (kMaxMessageBytes + kAlignment) > Ring::kDataBytes,
             "a ring with room takes a record");
      ends_.writer.awaitRoom();
      writerWaits_ = true;
      return;
    }
    queue_.push_back({kind, payload});
    unfinishedBytes_ += roundUp(kHeaderBytes + payload.size(), kAlignment);
  }

  void publish() {
    const bool mustRing = readerSleeps_ && published_ < queue_.size();
    expect(ends_.writer.publish() == mustRing, "a sleeping reader is woken, and only once");
    if (mustRing) readerSleeps_ = false;
    published_ = queue_.size();
  }

  void noteRefresh(bool found) {
    expect(found == (published_ > 0), "the reader finds what was published");
    visible_ = published_;
    bytesSinceRefresh_ = 0;
  }

  void refresh() { noteRefresh(ends_.reader.refresh()); }

  void read(size_t most) {
    for (; most > 0; most--) {
      const std::optional<Record> record = ends_.reader.next();
      expect(record.has_value() == (visible_ > 0), "the reader sees exactly what was published");
      if (!record) return;
      checkBounds(*record);
      if (!honest_) continue;
      invariant(
          record->kind == queue_.front().kind && same(record->payload, queue_.front().payload),
          "records arrive whole and in order");
      held_.emplace_back(record->payload, queue_.front().payload);
      queue_.pop_front();
      published_--;
      visible_--;
    }
  }

  void checkBounds(const Record& record) {
    const auto offset = static_cast<size_t>(record.payload.data() - &ring_.data[0]);
    invariant(isInside(offset, record.payload.size(), Ring::kDataBytes), "a record is in the ring");
    invariant(offset % kAlignment == kHeaderBytes, "a record starts on a cache line");
    invariant(record.payload.size() <= kMaxMessageBytes, "no record is longer than a message");
    invariant(record.kind != RecordKind::kWrap, "a wrap is not a record");
    bytesSinceRefresh_ += roundUp(kHeaderBytes + record.payload.size(), kAlignment);
    invariant(bytesSinceRefresh_ <= Ring::kDataBytes,
              "one look yields at most one ring of records");
  }

  void finish() {
    for (const auto& [inRing, sent] : held_) {
      expect(same(inRing, sent), "a record stays as it is until the reader has finished");
      unfinishedBytes_ -= roundUp(kHeaderBytes + sent.size(), kAlignment);
    }
    held_.clear();
    expect(ends_.reader.finish() == writerWaits_, "a waiting writer is woken, and only once");
    writerWaits_ = false;
  }

  void sleepOrWake() {
    readerSleeps_ = choices_.ConsumeBool();
    noteRefresh(!ends_.reader.sleep());
    if (!readerSleeps_) ends_.reader.wake();
  }

  void forgePosition() {
    honest_ = false;
    const std::array words{&ring_.written, &ring_.consumed, &ring_.readerAwake,
                           &ring_.writerWaiting};
    *choices_.PickValueInArray(words) += static_cast<uint32_t>(choices_.around(Ring::kDataBytes));
  }

  void forgeRecord() {
    honest_ = false;
    const uint32_t from = choices_.ConsumeBool() ? ring_.consumed : ring_.written;
    const uint32_t offset = (from / kAlignment + static_cast<uint32_t>(choices_.around(1023))) *
                            kAlignment % Ring::kDataBytes;
    const uint64_t limit =
        choices_.ConsumeBool() ? kMaxMessageBytes : Ring::kDataBytes - offset - kHeaderBytes;
    const std::array header{static_cast<uint32_t>(choices_.around(4)),
                            static_cast<uint32_t>(choices_.around(limit))};
    copyBytes(&ring_.data[offset], bytesOf(header));
  }

  Choices& choices_;
  Ring& ring_ = theRing();
  Ends ends_;
  bool honest_ = true;
  std::deque<Record> queue_;  // pushed and not yet read
  size_t published_ = 0;      // how many of those were published
  size_t visible_ = 0;        // and how many of those before the reader last looked
  std::vector<std::pair<ConstBytes, ConstBytes>> held_;  // read, and not yet given back
  size_t unfinishedBytes_ = 0;
  size_t bytesSinceRefresh_ = 0;
  bool readerSleeps_ = true;
  bool writerWaits_ = false;
};

}  // namespace
}  // namespace dafs::fuzz

extern "C" int LLVMFuzzerInitialize(int* /*argc*/, char*** /*argv*/) {
  dafs::fuzz::oldEnds();
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace dafs::fuzz;
  Choices choices(data, size);
  Scene scene(choices, choices.ConsumeBool() ? oldEnds() : Ends{});
  const int error = errorOf([&] {
    while (choices.any()) scene.step();
    scene.drain();
  });
  invariant(error == 0 || (error == EPROTO && !scene.isHonest()), "only a corrupt ring is refused");
  return 0;
}
