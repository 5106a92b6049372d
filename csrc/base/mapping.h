#pragma once

#include <memory>

#include "base/bytes.h"
#include "base/pinned.h"

namespace dafs {

size_t pageBytes();

// Owns a readable and writable range of pages. May be destroyed on any thread.
class Mapping : Pinned {
 public:
  // Private zeroed pages, which cost nothing until they are touched.
  explicit Mapping(size_t bytes);
  // The start of a file, shared with whoever else maps it.
  Mapping(int fd, size_t bytes);
  ~Mapping();

  [[nodiscard]] Bytes bytes() const noexcept { return bytes_; }

 private:
  Bytes bytes_;
};

}  // namespace dafs
