#include "storage/file_view.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <numeric>

#include "base/bus_guard.h"
#include "base/counters.h"

namespace dafs {
namespace {

using namespace std::chrono_literals;

constexpr size_t kChunkBytes = 2 * kMiB;
constexpr size_t kWindowBytes = 1024 * kMiB;
// Mapping a chunk and unmapping it cost about as much as this many system calls.
constexpr uint32_t kReadsBeforeMapping = 16;
constexpr Duration kResidencyLasts = 100ms;
constexpr Duration kPause = 10s;
constexpr size_t kMaxWindows = 4096;
constexpr size_t kWitnessBytes = 64;
constexpr size_t kLineBytes = 64;
constexpr size_t kPrefetchBytes = 4 * kKiB;

// Of the whole process. Page tables outlast evicted pages, so no more is mapped than fits in
// memory.
struct MappedTotals {
  std::atomic<size_t> windows = 0;
  std::atomic<size_t> chunks = 0;
  const size_t maxChunks = static_cast<size_t>(sysconf(_SC_PHYS_PAGES)) * pageBytes() / kChunkBytes;
};

MappedTotals& mappedTotals() {
  static MappedTotals totals;
  return totals;
}

// How many of the bytes, from their start, are cached.
size_t cachedPrefix(Bytes bytes) {
  std::array<unsigned char, kChunkBytes / (4 * kKiB)> states;  // NOLINT(*-member-init): filled next
  if (mincore(bytes.data(), bytes.size(), states.data()) < 0) return 0;
  const auto pages = std::span(states).first(bytes.size() / pageBytes());
  // All of them, as a rule; and a loop without an exit can use vector instructions.
  if ((std::reduce(pages.begin(), pages.end(), uint8_t{1},
                   [](uint8_t a, uint8_t b) -> uint8_t { return a & b; }) &
       1) != 0) {
    return bytes.size();
  }
  const auto absent =
      std::find_if(pages.begin(), pages.end(), [](auto state) { return (state & 1) == 0; });
  return static_cast<size_t>(absent - pages.begin()) * pageBytes();
}

}  // namespace

class FileView::Window : public std::enable_shared_from_this<Window>, Pinned {
 public:
  struct Chunk {
    uint32_t cachedBytes = 0;
    uint16_t misses = 0;
    bool isPreparing = false;
    bool isCounted = false;
    Instant checkedAt;
  };

  explicit Window(void* start) : bytes(static_cast<std::byte*>(start), kWindowBytes) {
    mappedTotals().windows++;
    madvise(start, kWindowBytes, MADV_DONTFORK);
    madvise(start, kWindowBytes, MADV_DONTDUMP);
  }

  ~Window() {
    munmap(bytes.data(), bytes.size());
    mappedTotals().windows--;
    for (const Chunk& chunk : chunks) mappedTotals().chunks -= chunk.isCounted ? 1 : 0;
  }

  [[nodiscard]] Bytes bytesOfChunk(size_t chunk) const {
    return bytes.subspan(chunk * kChunkBytes, kChunkBytes);
  }

  const Bytes bytes;
  std::array<Chunk, kWindowBytes / kChunkBytes> chunks;
};

bool FileView::copy(File& file, Parts into, uint64_t position) {
  const size_t length = lengthOf(into);
  const size_t start = position % kWindowBytes;
  const size_t end = start + length;
  // One pass through a file would never earn back the cost of mapping it. Repeated ones do.
  const bool goesOn = std::exchange(lastEnd_, position + length) == position;
  const bool counts = !goesOn || position < passedEnd_;
  if (goesOn) passedEnd_ = std::max(passedEnd_, lastEnd_);
  if (length == 0 || end > kWindowBytes) return false;
  if (earlyReads_ < kReadsBeforeMapping) {
    earlyReads_ += counts ? 1 : 0;
    return false;
  }
  Window* window = windowAt(file, position);
  if (window == nullptr) return false;
  const size_t last = (end - 1) / kChunkBytes;
  for (size_t chunk = start / kChunkBytes; chunk <= last; chunk++) {
    const size_t neededBytes = std::min(end - chunk * kChunkBytes, kChunkBytes);
    if (!isUsable(file, *window, chunk, neededBytes, counts)) return false;
  }

  // What is mapped beyond the end of a file is zero. So a last byte that is not, or one just after
  // it, shows without a system call that nobody has cut the file short.
  const size_t cachedEnd = last * kChunkBytes + window->chunks[last].cachedBytes;
  const ConstBytes witnesses =
      window->bytes.subspan(end - 1, std::min(kWitnessBytes, cachedEnd - end + 1));
  const auto isWitnessed = [witnesses] {
    return std::any_of(witnesses.begin(), witnesses.end(),
                       [](std::byte each) { return each != std::byte{0}; });
  };
  bool isWhole = false;
  const bool survived = guardBus(window->bytes, [&] {
    const bool wasWitnessed = isWitnessed();
    if (!wasWitnessed && !file.reaches(position + length)) return;
    const std::byte* from = &window->bytes[start];
    for (const iovec& part : into) {
      std::memcpy(part.iov_base, from, part.iov_len);
      from += part.iov_len;
    }
    std::atomic_signal_fence(std::memory_order_seq_cst);  // so that it looks again
    isWhole = !wasWitnessed || isWitnessed();
  });
  if (!survived) pause();
  counters().mappedReads += isWhole ? 1 : 0;
  return isWhole;
}

// A prefetch never faults, whatever has become of the page.
void FileView::prefetch(uint64_t position, size_t length) const {
  const size_t start = position % kWindowBytes;
  const auto found = windows_.find(position - start);
  if (found == windows_.end()) return;
  const size_t end = std::min(start + std::min(length, kPrefetchBytes), kWindowBytes);
  for (size_t at = start; at < end; at += kLineBytes) {
    __builtin_prefetch(&found->second->bytes[at], 0, 2);
  }
}

FileView::Windows FileView::release() {
  earlyReads_ = 0;
  return std::exchange(windows_, {});
}

FileView::Window* FileView::windowAt(File& file, uint64_t position) {
  const uint64_t start = position - position % kWindowBytes;
  const auto found = windows_.find(start);
  if (found != windows_.end()) return found->second.get();
  if (coarseNow() < pausedUntil_) return nullptr;
  void* mapped = mappedTotals().windows < kMaxWindows && file.showsResidency()
                     ? mmap(nullptr, kWindowBytes, PROT_READ, MAP_SHARED, file.descriptor(),
                            static_cast<off_t>(start))
                     : MAP_FAILED;
  if (mapped == MAP_FAILED) {
    pausedUntil_ = coarseNow() + kPause;
    return nullptr;
  }
  return windows_.emplace(start, std::make_shared<Window>(mapped)).first->second.get();
}

// The window may be gone if this returns false.
bool FileView::isUsable(File& file, Window& window, size_t chunk, size_t neededBytes, bool counts) {
  Window::Chunk& state = window.chunks[chunk];
  if (state.cachedBytes < neededBytes) {
    if (counts && !state.isPreparing && ++state.misses >= kReadsBeforeMapping) {
      prepare(file, window, chunk);
    }
    return false;
  }
  const Instant now = coarseNow();
  if (now - state.checkedAt < kResidencyLasts) return true;
  const bool isGuarded = now - guardCheckedAt_ < kResidencyLasts || busGuardIsInPlace();
  if (!isGuarded ||
      cachedPrefix(window.bytesOfChunk(chunk).first(state.cachedBytes)) < state.cachedBytes) {
    pause();
    return false;
  }
  if (now - guardCheckedAt_ >= kResidencyLasts) guardCheckedAt_ = now;
  state.checkedAt = now;
  return true;
}

// The pool fills the page tables, since even the fault for a cached page can wait for its lock.
void FileView::prepare(File& file, Window& window, size_t chunk) {
  Window::Chunk& state = window.chunks[chunk];
  state.misses = 0;
  if (!state.isCounted && mappedTotals().chunks >= mappedTotals().maxChunks) return;
  const Bytes whole = window.bytesOfChunk(chunk);
  const Bytes cached = whole.first(cachedPrefix(whole));
  if (cached.size() <= state.cachedBytes) return;
  if (!std::exchange(state.isCounted, true)) mappedTotals().chunks++;
  state.isPreparing = true;
  pool_.submit(
      file.readLane,
      [held = window.shared_from_this(), cached] {
        constexpr int kPopulateRead = 22;  // MADV_POPULATE_READ. Before Linux 5.14, reads do it.
        madvise(cached.data(), cached.size(), kPopulateRead);
      },
      [held = window.weak_from_this(), chunk, cached] {
        if (const std::shared_ptr<Window> prepared = held.lock()) {
          prepared->chunks[chunk] = {static_cast<uint32_t>(cached.size()), 0, false, true, {}};
        }
      });
}

void FileView::pause() {
  pausedUntil_ = coarseNow() + kPause;
  pool_.submit(
      nullptr, [windows = release()] {}, [] {});
}

}  // namespace dafs
