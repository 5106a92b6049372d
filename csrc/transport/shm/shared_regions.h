#pragma once

#include <unordered_map>

#include "transport/memory.h"
#include "transport/region_table.h"

// Registration over shm. A slab crosses the socket once, and each region in it is announced in the
// ring, in order with the messages. Both sides forget a slab when its last region goes.
namespace dafs::shm {

struct Registration {
  uint32_t key = 0;
  uint32_t slab = 0;
  uint64_t offset = 0;
  uint64_t length = 0;
};

// The side that owns the memory.
class OfferedRegions {
 public:
  struct Offer {
    Registration registration;
    bool isNewSlab = false;
  };

  Offer add(const Memory& memory);
  void remove(uint32_t key);
  void clear();

 private:
  struct SharedSlab {
    uint32_t id = 0;
    size_t regions = 0;
  };

  std::unordered_map<uint32_t, std::shared_ptr<Slab>> slabByKey_;
  std::unordered_map<const Slab*, SharedSlab> slabs_;
  uint32_t lastKey_ = 0;
};

// The side that maps it. Throws Failure for anything that a well-behaved peer would not send.
class MappedRegions {
 public:
  // Of all regions together. With 0, not even a slab is taken.
  void limit(uint64_t bytes) { limitBytes_ = bytes; }
  void addSlab(uint32_t id, int descriptor);
  [[nodiscard]] bool hasSlab(uint32_t id) const { return slabs_.contains(id); }
  void add(const Registration& registration);
  void remove(uint32_t key);
  [[nodiscard]] HeldBytes resolve(const RemoteBuffer& buffer) const {
    return table_.resolve(buffer);
  }
  [[nodiscard]] Bytes peek(const RemoteBuffer& buffer) const { return table_.peek(buffer); }
  void clear();

 private:
  // A slab's part of the mappings and the address space that the process has for all peers.
  class Share : Pinned {
   public:
    Share(size_t& ownUnits, size_t slabBytes);
    ~Share();

   private:
    size_t& ownUnits_;
    size_t units_;
  };
  struct MappedSlab {
    std::shared_ptr<Mapping> mapping;
    std::unique_ptr<Share> share;
    size_t regions = 0;
  };
  struct MappedRegion {
    uint32_t slab;
    uint64_t length;
  };

  uint64_t limitBytes_ = UINT64_MAX;
  uint64_t registeredBytes_ = 0;
  size_t units_ = 0;
  RegionTable table_;
  std::unordered_map<uint32_t, MappedRegion> regions_;
  std::unordered_map<uint32_t, MappedSlab> slabs_;
};

}  // namespace dafs::shm
