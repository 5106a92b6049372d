#include "transport/shm/shared_regions.h"

#include <atomic>

#include "transport/limits.h"

namespace dafs::shm {
namespace {

constexpr size_t kMaxSlabs = 4096;

// A process that runs out of mappings (65,530 by default) or of addresses (128 TiB) dies. A slab
// takes a unit for each GiB or part of one. Each peer is assured of a few, and all share the rest.
constexpr size_t kUnitBytes = 1024 * kMiB;
constexpr size_t kAssuredUnits = 4;
constexpr size_t kSharedUnits = 16384;

std::atomic<size_t>& unitsOfAllPeers() {
  static std::atomic<size_t> units = 0;
  return units;
}

[[noreturn]] void offeredTooMuch() {
  throw Failure(ENOMEM, "the peer offered more memory than it may");
}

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

MappedRegions::Share::Share(size_t& ownUnits, size_t slabBytes)
    : ownUnits_(ownUnits), units_(roundUp(slabBytes, kUnitBytes) / kUnitBytes) {
  const size_t own = ownUnits_ + units_;
  // A slab can overtake the news, in the ring, that others were given up.
  if (own > 2 * kMaxSlabs || (own > kAssuredUnits && unitsOfAllPeers() + units_ > kSharedUnits)) {
    offeredTooMuch();
  }
  ownUnits_ = own;
  unitsOfAllPeers() += units_;
}

MappedRegions::Share::~Share() {
  ownUnits_ -= units_;
  unitsOfAllPeers() -= units_;
}

void MappedRegions::addSlab(uint32_t id, int descriptor) {
  if (limitBytes_ == 0) offeredTooMuch();
  if (hasSlab(id)) throw Failure(EPROTO, "the peer offered the same memory twice");
  std::shared_ptr<Mapping> mapping = Slab::mapReceived(descriptor);
  auto share = std::make_unique<Share>(units_, mapping->bytes().size());
  slabs_.emplace(id, MappedSlab{std::move(mapping), std::move(share)});
}

void MappedRegions::add(const Registration& registration) {
  const auto found = slabs_.find(registration.slab);
  if (found == slabs_.end() || table_.size() >= kMaxRegions ||
      regions_.contains(registration.key) ||
      !fitsWithin(registration.offset, registration.length,
                  found->second.mapping->bytes().size())) {
    throw Failure(EPROTO, "the peer registered memory that it has not shared");
  }
  if (!fitsWithin(registeredBytes_, registration.length, limitBytes_)) offeredTooMuch();
  MappedSlab& slab = found->second;
  table_.add(
      registration.key,
      {slab.mapping->bytes().subspan(registration.offset, registration.length), slab.mapping});
  regions_.emplace(registration.key, MappedRegion{registration.slab, registration.length});
  registeredBytes_ += registration.length;
  slab.regions++;
}

void MappedRegions::remove(uint32_t key) {
  if (!table_.remove(key)) throw Failure(EPROTO, "the peer deregistered an unknown key");
  const MappedRegion region = regions_.extract(key).mapped();
  registeredBytes_ -= region.length;
  if (--slabs_.at(region.slab).regions == 0) slabs_.erase(region.slab);
}

void MappedRegions::clear() {
  table_.clear();
  regions_.clear();
  slabs_.clear();
  registeredBytes_ = 0;
}

}  // namespace dafs::shm
