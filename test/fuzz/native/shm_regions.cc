// Offers slabs to MappedRegions, and registers, deregisters and resolves ranges in them, as a
// peer's records would. Each step must be taken or refused as a model says, and a range that
// resolves must be the very bytes that the peer offered.
#include <sys/mman.h>

#include <array>
#include <map>

#include "choices.h"
#include "transport/shm/shared_regions.h"

namespace dafs::fuzz {
namespace {

using shm::Registration;

constexpr std::array<size_t, 3> kSlabBytes{1, 4096, 20000};
constexpr uint32_t kMaxId = 5;

const Slab& slabNumber(size_t index) {
  static const std::array<Slab, 3> slabs{Slab(kSlabBytes[0]), Slab(kSlabBytes[1]),
                                         Slab(kSlabBytes[2])};
  return slabs.at(index);
}

int unsealedMemory() {
  static const Descriptor file(check(memfd_create("unsealed", MFD_CLOEXEC), "no memfd"));
  check(ftruncate(file.get(), 4096), "cannot size a memfd");
  return file.get();
}

class Scene {
 public:
  explicit Scene(Choices& choices) : choices_(choices), limitBytes_(choices.around(30000)) {
    mapped_.limit(limitBytes_);
  }

  void step() {
    switch (choices_.upTo(4)) {
      case 0:
        return offer();
      case 1:
      case 2:
        return add();
      case 3:
        return remove();
      default:
        return resolve();
    }
  }

  void compareSlabs() const {
    for (uint32_t id = 0; id <= kMaxId; id++) {
      invariant(mapped_.hasSlab(id) == slabs_.contains(id), "a slab goes with its last region");
    }
  }

 private:
  void offer() {
    const uint32_t id = choices_.upTo(kMaxId);
    const uint32_t index = choices_.upTo(kSlabBytes.size());
    const bool isSealed = index < kSlabBytes.size();
    const int descriptor = isSealed ? slabNumber(index).descriptor() : unsealedMemory();
    int expected = isSealed && !slabs_.contains(id) ? 0 : EPROTO;
    if (limitBytes_ == 0) expected = ENOMEM;
    invariant(errorOf([&] { mapped_.addSlab(id, descriptor); }) == expected,
              "only a new, sealed slab is taken");
    if (expected == 0) slabs_[id] = index;
  }

  void add() {
    Registration region{.key = choices_.upTo(kMaxId), .slab = choices_.upTo(kMaxId)};
    const bool isKnown = slabs_.contains(region.slab);
    const size_t size = isKnown ? kSlabBytes.at(slabs_[region.slab]) : 0;
    region.offset = choices_.around(size);
    region.length = choices_.around(size - region.offset);
    int expected = EPROTO;
    if (isKnown && !regions_.contains(region.key) && isInside(region.offset, region.length, size)) {
      uint64_t total = region.length;
      for (const auto& [key, other] : regions_) total += other.length;
      expected = total > limitBytes_ ? ENOMEM : 0;
    }
    invariant(errorOf([&] { mapped_.add(region); }) == expected,
              "a region has a new key, lies in its slab, and keeps to the limit");
    if (expected == 0) regions_[region.key] = region;
  }

  void remove() {
    const uint32_t key = choices_.upTo(kMaxId);
    const auto removed = regions_.extract(key);
    invariant(errorOf([&] { mapped_.remove(key); }) == (removed ? 0 : EPROTO),
              "only a known key is deregistered");
    if (!removed) return;
    for (const auto& [otherKey, other] : regions_) {
      if (other.slab == removed.mapped().slab) return;
    }
    slabs_.erase(removed.mapped().slab);
  }

  void resolve() {
    RemoteBuffer buffer{.key = choices_.upTo(kMaxId)};
    const bool isKnown = regions_.contains(buffer.key);
    const Registration region = isKnown ? regions_[buffer.key] : Registration{};
    buffer.address = choices_.around(region.length);
    buffer.length = static_cast<uint32_t>(choices_.around(region.length - buffer.address));
    const bool isOffered = isKnown && isInside(buffer.address, buffer.length, region.length);
    HeldBytes found;
    invariant(errorOf([&] { found = mapped_.resolve(buffer); }) == (isOffered ? 0 : EFAULT),
              "only offered memory is reached");
    if (!isOffered) return;

    const Bytes peers = slabNumber(slabs_.at(region.slab)).bytes();
    const ConstBytes written = choices_.filler(buffer.length);
    copyBytes(peers.data() + region.offset + buffer.address, written);
    invariant(same(found.bytes, written), "a range shows the bytes that the peer meant");
    invariant(same(held_.bytes, heldInPeer_), "a transfer's memory outlasts its registration");
    held_ = found;
    heldInPeer_ = peers.subspan(region.offset + buffer.address, buffer.length);
  }

  Choices& choices_;
  uint64_t limitBytes_;
  shm::MappedRegions mapped_;
  std::map<uint32_t, size_t> slabs_;  // by id, the index in kSlabBytes
  std::map<uint32_t, Registration> regions_;
  HeldBytes held_;
  ConstBytes heldInPeer_;
};

}  // namespace
}  // namespace dafs::fuzz

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  dafs::fuzz::Choices choices(data, size);
  dafs::fuzz::Scene scene(choices);
  while (choices.any()) {
    scene.step();
    scene.compareSlabs();
  }
  return 0;
}
