#pragma once

#include <atomic>
#include <optional>

#include "base/bytes.h"

// A queue of records between two processes: one writes, one reads. The other process is not
// trusted. Each side keeps its own position privately, and bounds whatever it reads from the ring.
namespace dafs::shm {

enum class RecordKind : uint32_t {
  kWrap = 1,  // the next record is at the start of the ring
  kMessage = 2,
  kRegister = 3,
  kDeregister = 4,
};

struct Record {
  RecordKind kind;
  ConstBytes payload;  // in shared memory: copy it before checking it
};

// The shared memory of one direction. Positions count bytes, and wrap at 2^32.
struct Ring {
  static constexpr uint32_t kDataBytes = 64 * kKiB;
  static constexpr size_t kLineBytes = 128;  // processors fetch cache lines in pairs

  alignas(kLineBytes) std::atomic<uint32_t> written;
  alignas(kLineBytes) std::atomic<uint32_t> consumed;
  alignas(
      kLineBytes) std::atomic<uint32_t> readerAwake;  // zero at first: ring for the first record
  alignas(kLineBytes) std::atomic<uint32_t> writerWaiting;
  alignas(kLineBytes) std::byte data[kDataBytes];  // NOLINT(*-avoid-c-arrays): a shared layout
};

class RingWriter {
 public:
  explicit RingWriter(Ring& ring) : ring_(ring) {}

  // False if there is no room. The reader sees nothing before publish().
  bool push(RecordKind kind, ConstBytes payload);
  // True if the reader sleeps, and must be woken.
  bool publish();
  // Asks to be woken when the reader has made room. Try push() once more afterwards.
  void awaitRoom();

 private:
  Ring& ring_;
  uint32_t written_ = 0;
  uint32_t published_ = 0;
  uint32_t consumed_ = 0;
};

class RingReader {
 public:
  explicit RingReader(Ring& ring) : ring_(ring) {}

  // Looks for new records. True if next() has any.
  bool refresh();
  // Valid until finish(). Throws Failure if the ring is corrupt.
  std::optional<Record> next();
  // Gives the room back. True if the writer waits for it, and must be woken.
  bool finish();

  // Asks to be woken for the next record. False if one has come meanwhile.
  bool sleep();
  void wake();

 private:
  Ring& ring_;
  uint32_t written_ = 0;
  uint32_t consumed_ = 0;
  bool awake_ = false;
};

}  // namespace dafs::shm
