#pragma once

#include <memory>
#include <string>
#include <unordered_map>

#include "base/failure.h"
#include "transport/buffers.h"

namespace dafs {

// Does for shm and tcp what an RDMA card does: turns a key and a range into memory, or refuses.
// Addresses count from the start of a region.
class RegionTable {
 public:
  [[nodiscard]] size_t size() const { return regions_.size(); }
  bool add(uint32_t key, HeldBytes region) {
    return regions_.emplace(key, std::move(region)).second;
  }
  bool remove(uint32_t key) { return regions_.erase(key) != 0; }
  void clear() { regions_.clear(); }

  [[nodiscard]] HeldBytes resolve(const RemoteBuffer& buffer) const {
    const auto found = regions_.find(buffer.key);
    if (found == regions_.end()) {
      throw Failure(EFAULT, "remote access error: no memory is registered under key " +
                                std::to_string(buffer.key));
    }
    const HeldBytes& region = found->second;
    if (!fitsWithin(buffer.address, buffer.length, region.bytes.size())) {
      throw Failure(EFAULT, "remote access error: the range lies outside the registered memory");
    }
    return {region.bytes.subspan(buffer.address, buffer.length), region.holder};
  }

  [[nodiscard]] Bytes peek(const RemoteBuffer& buffer) const {
    const auto found = regions_.find(buffer.key);
    const Bytes region = found == regions_.end() ? Bytes{} : found->second.bytes;
    const bool fits = fitsWithin(buffer.address, buffer.length, region.size());
    return fits ? region.subspan(buffer.address, buffer.length) : Bytes{};
  }

 private:
  std::unordered_map<uint32_t, HeldBytes> regions_;
};

}  // namespace dafs
