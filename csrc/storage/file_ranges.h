#pragma once

#include <vector>

#include "storage/file.h"

namespace dafs {

struct FileRange {
  uint64_t position = 0;
  uint64_t length = 0;
};

// Where in a file a transfer's bytes are: from `position` on, unless there is a list.
struct FileRanges {
  uint64_t position = 0;
  std::vector<FileRange> list;

  // Calls `move(parts, position)` for each range with its share of `parts`, until one falls short.
  // Gives nothing if a call does.
  template <typename Move>
  [[nodiscard]] std::optional<IoResult> transfer(Parts parts, Move move) const {
    if (list.empty()) return move(parts, position);
    IoResult total;
    std::vector<iovec> share;
    size_t offset = 0;  // in parts.front()
    for (const FileRange& range : list) {
      share.clear();
      for (size_t left = range.length; left > 0;) {
        const size_t length = std::min(left, parts.front().iov_len - offset);
        share.push_back({static_cast<std::byte*>(parts.front().iov_base) + offset, length});
        left -= length;
        offset = (offset + length) % parts.front().iov_len;
        if (offset == 0) parts = parts.subspan(1);
      }
      const std::optional<IoResult> result = move(Parts(share), range.position);
      if (!result) return std::nullopt;
      if (result->error != 0) return total.bytes > 0 ? total : *result;
      total.bytes += result->bytes;
      if (result->bytes < range.length) break;
    }
    return total;
  }
};

}  // namespace dafs
