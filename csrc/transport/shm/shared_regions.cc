#include "transport/shm/shared_regions.h"

#include "transport/limits.h"

namespace dafs::shm {
namespace {

constexpr size_t kMaxSlabs = 4096;

}  // namespace

OfferedRegions::Offer OfferedRegions::add(const Memory& memory) {
  const bool isNewSlab = !slabs_.contains(memory.slab());
  if (slabByKey_.size() >= kMaxRegions || (isNewSlab && slabs_.size() >= kMaxSlabs)) {
    throw Failure(ENOBUFS, "too many buffers are registered: free some, or use parts of fewer");
  }
  while (!slabByKey_.emplace(++lastKey_, memory.backing()).second) {
  }
  SharedSlab& slab = slabs_[memory.slab()];
  if (isNewSlab) slab.id = lastKey_;
  slab.regions++;
  return {{lastKey_, slab.id, memory.slabOffset(), memory.bytes().size()}, isNewSlab};
}

void OfferedRegions::remove(uint32_t key) {
  const auto found = slabByKey_.find(key);
  if (found == slabByKey_.end()) throw Failure(EINVAL, "no memory is registered under that key");
  if (--slabs_.at(found->second.get()).regions == 0) slabs_.erase(found->second.get());
  slabByKey_.erase(found);
}

void OfferedRegions::clear() {
  slabs_.clear();
  slabByKey_.clear();
}

void MappedRegions::addSlab(uint32_t id, int descriptor) {
  // A slab can overtake the news, in the ring, that others were given up.
  if (slabs_.size() >= 2 * kMaxSlabs || hasSlab(id)) {
    throw Failure(EPROTO, "the peer offered more memory than it may");
  }
  slabs_.emplace(id, MappedSlab{Slab::mapReceived(descriptor)});
}

void MappedRegions::add(const Registration& registration) {
  const auto found = slabs_.find(registration.slab);
  if (found == slabs_.end() || table_.size() >= kMaxRegions ||
      slabByKey_.contains(registration.key) ||
      !fitsWithin(registration.offset, registration.length,
                  found->second.mapping->bytes().size())) {
    throw Failure(EPROTO, "the peer registered memory that it has not shared");
  }
  MappedSlab& slab = found->second;
  table_.add(
      registration.key,
      {slab.mapping->bytes().subspan(registration.offset, registration.length), slab.mapping});
  slabByKey_.emplace(registration.key, registration.slab);
  slab.regions++;
}

void MappedRegions::remove(uint32_t key) {
  if (!table_.remove(key)) throw Failure(EPROTO, "the peer deregistered an unknown key");
  const uint32_t slab = slabByKey_.extract(key).mapped();
  if (--slabs_.at(slab).regions == 0) slabs_.erase(slab);
}

void MappedRegions::clear() {
  table_.clear();
  slabByKey_.clear();
  slabs_.clear();
}

}  // namespace dafs::shm
