#pragma once

#include <memory>

#include "base/descriptor.h"
#include "base/mapping.h"

namespace dafs {

// A sparse memory file of sealed size, which another process can map without fear of SIGBUS.
class Slab : Pinned {
 public:
  explicit Slab(size_t bytes);

  // Maps a slab that a peer sent, having checked that it is one.
  static std::shared_ptr<Mapping> mapReceived(int fd);

  [[nodiscard]] int descriptor() const { return descriptor_.get(); }
  [[nodiscard]] Bytes bytes() const { return mapping_->bytes(); }
  [[nodiscard]] const std::shared_ptr<Mapping>& mapping() const { return mapping_; }
  // Backs a range with pages now, so that a shortage is an error here and not a signal later.
  void reserve(size_t offset, size_t bytes) const;

 private:
  Descriptor descriptor_;
  std::shared_ptr<Mapping> mapping_;
};

// Memory that can be registered. It stays valid for as long as anyone holds it, whatever
// JavaScript does to the buffer that shows it.
class Memory : Pinned {
 public:
  Memory(std::shared_ptr<Slab> slab, size_t offset, size_t bytes);
  // Memory that belongs to someone else, and lives as long as `owner`.
  Memory(Bytes bytes, std::shared_ptr<void> owner) : bytes_(bytes), owner_(std::move(owner)) {}
  ~Memory();

  [[nodiscard]] Bytes bytes() const { return bytes_; }
  // Null unless another process can map this memory.
  [[nodiscard]] const Slab* slab() const { return shareable_ ? slab_.get() : nullptr; }
  [[nodiscard]] const std::shared_ptr<Slab>& backing() const { return slab_; }
  [[nodiscard]] size_t slabOffset() const { return offset_; }

  // Cuts off a process that still has this memory mapped, keeping its address and contents.
  // The other process goes on seeing the contents of this moment.
  void revoke();
  // Return the pages to the system, now or with the last holder. The address stays mapped, for
  // anyone who still points there. Only for memory that no request uses: a server that is still
  // copying from it would write zeros into a file. That is why it is never done unasked.
  void discard();
  void discardAtEnd() { discardsAtEnd_ = true; }

 private:
  [[nodiscard]] size_t wholePagesBytes() const { return roundUp(bytes_.size(), pageBytes()); }

  Bytes bytes_;
  std::shared_ptr<Slab> slab_;
  size_t offset_ = 0;
  bool shareable_ = false;
  bool discardsAtEnd_ = false;
  std::shared_ptr<void> owner_;
};

// Carves page-aligned memory from slabs, so that many buffers share a descriptor and a mapping.
// An address is handed out once: a late access can never reach a newer buffer.
class Heap {
 public:
  std::shared_ptr<Memory> allocate(size_t bytes);

 private:
  std::shared_ptr<Slab> current_;
  size_t usedBytes_ = 0;
};

}  // namespace dafs
