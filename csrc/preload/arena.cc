#include "preload/arena.h"

#include <sys/mman.h>

#include <bit>
#include <functional>

namespace dafs::preload {
namespace {

constexpr size_t kArenaBytes = 2 * kMiB;
// It holds the block's power of two, and keeps the alignment of malloc.
constexpr size_t kBlockHeaderBytes = 16;

__attribute__((tls_model("initial-exec"))) thread_local Arena* arenaInUse = nullptr;

}  // namespace

void Arena::use(Arena* arena) { arenaInUse = arena; }

void* Arena::allocate(size_t bytes) {
  if (bytes > kArenaBytes) return nullptr;
  const auto power = static_cast<size_t>(std::bit_width(bytes + kBlockHeaderBytes));
  if (void* block = freeBlocks_[power]) {
    freeBlocks_[power] = load<void*>(static_cast<std::byte*>(block));
    return block;
  }
  if (start_ == nullptr) {
    void* pages = mmap(nullptr, kArenaBytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (pages == MAP_FAILED) return nullptr;
    start_ = static_cast<std::byte*>(pages);
  }
  if (!fitsWithin(usedBytes_, size_t{1} << power, kArenaBytes)) return nullptr;
  std::byte* header = start_ + usedBytes_;
  usedBytes_ += size_t{1} << power;
  copyBytes(header, bytesOf(power));
  return header + kBlockHeaderBytes;
}

bool Arena::release(void* block) {
  auto* bytes = static_cast<std::byte*>(block);
  if (std::less()(bytes, start_) || !std::less()(bytes, start_ + usedBytes_)) return false;
  void*& first = freeBlocks_[load<size_t>(bytes - kBlockHeaderBytes)];
  copyBytes(bytes, bytesOf(first));
  first = block;
  return true;
}

// The linker sends this library's own calls here, those of its C++ runtime included.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" {
void* __real_malloc(size_t bytes);
void __real_free(void* block);

void* __wrap_malloc(size_t bytes) {
  return arenaInUse != nullptr ? arenaInUse->allocate(bytes) : __real_malloc(bytes);
}

void __wrap_free(void* block) {
  if (block != nullptr && (arenaInUse == nullptr || !arenaInUse->release(block)))
    __real_free(block);
}
}
// NOLINTEND(bugprone-reserved-identifier)

}  // namespace dafs::preload
