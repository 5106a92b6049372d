#include "transport/memory.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <atomic>
#include <string>

#include "base/failure.h"

namespace dafs {
namespace {

constexpr size_t kSlabBytes = 64 * kMiB;

Descriptor createSealed(size_t bytes) {
  Descriptor file(
      check(memfd_create("dafs", MFD_CLOEXEC | MFD_ALLOW_SEALING), "cannot create shared memory"));
  check(ftruncate(file.get(), static_cast<off_t>(bytes)), "cannot size shared memory");
  check(fcntl(file.get(), F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL),
        "cannot seal shared memory");
  return file;
}

}  // namespace

Slab::Slab(size_t bytes)
    : descriptor_(createSealed(bytes)),
      mapping_(std::make_shared<Mapping>(descriptor_.get(), bytes)) {}

std::shared_ptr<Mapping> Slab::mapReceived(int fd) {
  const int seals = fcntl(fd, F_GET_SEALS);
  struct stat status {};
  struct statfs fileSystem {};
  // A file that can shrink, or one made of huge pages that can run out, could raise SIGBUS here.
  if (seals < 0 || (seals & F_SEAL_SHRINK) == 0 || fstat(fd, &status) < 0 ||
      fstatfs(fd, &fileSystem) < 0 || fileSystem.f_type != TMPFS_MAGIC) {
    throw Failure(EPROTO, "the peer offered memory that is not a sealed memfd");
  }
  return std::make_shared<Mapping>(fd, static_cast<size_t>(status.st_size));
}

void Slab::reserve(size_t offset, size_t bytes) const {
  const int result = retryOnInterrupt([&] {
    return fallocate(descriptor(), 0, static_cast<off_t>(offset), static_cast<off_t>(bytes));
  });
  if (result < 0) {
    throw Failure(ENOMEM, "cannot allocate " + std::to_string(bytes) + " bytes: out of memory");
  }
}

Memory::Memory(std::shared_ptr<Slab> slab, size_t offset, size_t bytes)
    : bytes_(slab->bytes().subspan(offset, bytes)),
      slab_(std::move(slab)),
      offset_(offset),
      shareable_(true) {
  slab_->reserve(offset_, wholePagesBytes());
}

Memory::~Memory() {
  if (discardsAtEnd_) discard();
}

void Memory::revoke() {
  if (!shareable_) return;
  // Turning the mapping private and then writing to each page, instead of copying to new pages,
  // loses nothing that another thread of ours stores in the meantime.
  if (mmap(bytes_.data(), wholePagesBytes(), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_FIXED,
           slab_->descriptor(), static_cast<off_t>(offset_)) == MAP_FAILED) {
    check(-1, "cannot take memory back from the server");
  }
  shareable_ = false;
  for (size_t at = 0; at < bytes_.size(); at += pageBytes()) {
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-reinterpret-cast)
    std::atomic_ref<uint8_t> first(*reinterpret_cast<uint8_t*>(&bytes_[at]));
    uint8_t seen = first.load();
    while (!first.compare_exchange_weak(seen, seen)) {
    }
  }
}

void Memory::discard() {
  if (!slab_) return;
  // The file's pages behind revoked memory are the server's now; only our copies go.
  // If this fails, as it does under mlockall(), the pages are freed later, with their slab.
  madvise(bytes_.data(), wholePagesBytes(), shareable_ ? MADV_REMOVE : MADV_DONTNEED);
  owner_ = std::exchange(slab_, nullptr)->mapping();
  shareable_ = false;
}

std::shared_ptr<Memory> Heap::allocate(size_t bytes) {
  const size_t wholeBytes = roundUp(bytes, pageBytes());
  if (wholeBytes > kSlabBytes / 2) {
    return std::make_shared<Memory>(std::make_shared<Slab>(wholeBytes), 0, bytes);
  }
  if (!current_ || !fitsWithin(usedBytes_, wholeBytes, kSlabBytes)) {
    current_ = std::make_shared<Slab>(kSlabBytes);
    usedBytes_ = 0;
  }
  auto memory = std::make_shared<Memory>(current_, usedBytes_, bytes);
  usedBytes_ += wholeBytes;
  return memory;
}

}  // namespace dafs
