#pragma once

#include <sys/uio.h>

#include <algorithm>

#include "base/bytes.h"

namespace dafs::preload {

// The first so many bytes of a program's buffers. Each use goes on where the last one ended.
class Parts {
 public:
  Parts(std::span<const iovec> parts, size_t bytes) : rest_(parts), bytes_(bytes) {}

  [[nodiscard]] size_t bytesLeft() const { return bytes_; }

  // At least one byte and at most `most`, if any are left.
  Bytes next(size_t most) {
    if (bytes_ == 0) return {};
    for (; offset_ == rest_.front().iov_len; offset_ = 0) rest_ = rest_.subspan(1);
    const Bytes whole(static_cast<std::byte*>(rest_.front().iov_base), rest_.front().iov_len);
    const Bytes part = whole.subspan(offset_, std::min({most, bytes_, whole.size() - offset_}));
    offset_ += part.size();
    bytes_ -= part.size();
    return part;
  }

  void fillFrom(ConstBytes source) {
    while (!source.empty()) {
      const Bytes part = next(source.size());
      copyBytes(part.data(), source.first(part.size()));
      source = source.subspan(part.size());
    }
  }

  void drainInto(Bytes target) {
    while (!target.empty()) {
      const Bytes part = next(target.size());
      copyBytes(target.data(), part);
      target = target.subspan(part.size());
    }
  }

 private:
  std::span<const iovec> rest_;
  size_t offset_ = 0;
  size_t bytes_;
};

}  // namespace dafs::preload
