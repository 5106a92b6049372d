#include "storage/memory_file.h"

#include <algorithm>

namespace dafs {
namespace {

constexpr size_t kPageBytes = MemoryFile::kPageBytes;

// Calls `visit(page, offset, bytes)` for each stretch of the parts that lies in one page, until
// it returns false or `limit` bytes are done. Returns how many were.
template <typename Visit>
size_t byPages(Parts parts, uint64_t position, size_t limit, Visit visit) {
  size_t done = 0;
  for (const iovec& part : parts) {
    Bytes rest(static_cast<std::byte*>(part.iov_base), std::min(part.iov_len, limit - done));
    while (!rest.empty()) {
      const size_t offset = (position + done) % kPageBytes;
      const Bytes stretch = rest.first(std::min(rest.size(), kPageBytes - offset));
      if (!visit((position + done) / kPageBytes, offset, stretch)) return done;
      done += stretch.size();
      rest = rest.subspan(stretch.size());
    }
  }
  return done;
}

}  // namespace

MemoryFile::Page* MemoryFile::find(uint64_t page) const {
  const auto group = groups_.find(page / kPagesPerGroup);
  return group == groups_.end() ? nullptr : group->second[page % kPagesPerGroup].get();
}

MemoryFile::Page* MemoryFile::findOrMake(uint64_t page) {
  if (Page* found = find(page)) return found;
  if (budget_->freeBytes() < kPageBytes) return nullptr;
  try {
    std::unique_ptr<Page>& slot = groups_[page / kPagesPerGroup][page % kPagesPerGroup];
    slot = std::make_unique<Page>();
    charge(kPageBytes);
    return slot.get();
  } catch (const std::bad_alloc&) {
    return nullptr;
  }
}

void MemoryFile::charge(int64_t bytes) {
  usedBytes_ += static_cast<uint64_t>(bytes);
  budget_->usedBytes += static_cast<uint64_t>(bytes);
}

void MemoryFile::resize(uint64_t size) {
  const uint64_t pagesKept = roundUp(size, kPageBytes) / kPageBytes;
  for (auto group = groups_.lower_bound(pagesKept / kPagesPerGroup); group != groups_.end();) {
    uint64_t number = group->first * kPagesPerGroup;
    for (std::unique_ptr<Page>& page : group->second) {
      if (number++ < pagesKept || !page) continue;
      page.reset();
      charge(-int64_t{kPageBytes});
    }
    const bool isEmpty = std::all_of(group->second.begin(), group->second.end(),
                                     [](const std::unique_ptr<Page>& page) { return !page; });
    group = isEmpty ? groups_.erase(group) : std::next(group);
  }
  if (Page* last = find(size / kPageBytes)) {
    std::fill(last->begin() + size % kPageBytes, last->end(), std::byte{0});
  }
  size_ = size;
}

// A group counts as data, holes and all: that is allowed, and keeps this quick.
DataExtent MemoryFile::findData(uint64_t position) const {
  constexpr uint64_t kGroupBytes = kPagesPerGroup * kPageBytes;
  auto group = groups_.lower_bound(position / kGroupBytes);
  if (group == groups_.end() || position >= size_) return {position, position};
  const uint64_t first = group->first;
  uint64_t next = first;
  for (; group != groups_.end() && group->first == next; ++group) next++;
  return {std::max(position, first * kGroupBytes), std::min(size_, next * kGroupBytes)};
}

IoResult MemoryFile::read(Parts into, uint64_t position) {
  const size_t available = size_ - std::min(size_, position);
  const size_t bytes =
      byPages(into, position, available, [this](uint64_t number, size_t offset, Bytes to) {
        const Page* page = find(number);
        if (page == nullptr) std::fill(to.begin(), to.end(), std::byte{0});
        if (page != nullptr) copyBytes(to.data(), std::span(*page).subspan(offset, to.size()));
        return true;
      });
  return {0, bytes, bytes == available};
}

IoResult MemoryFile::write(Parts from, uint64_t position) {
  const size_t length = lengthOf(from);
  if (length == 0) return {};
  if (!fitsWithin(position, length, kMaxBytes)) return {EFBIG};
  const size_t bytes =
      byPages(from, position, length, [this](uint64_t number, size_t offset, Bytes data) {
        Page* page = findOrMake(number);
        if (page != nullptr) copyBytes(&(*page)[offset], data);
        return page != nullptr;
      });
  if (bytes == 0) return {ENOSPC};
  size_ = std::max(size_, position + bytes);
  return {0, bytes};
}

IoResult MemoryFile::append(Parts from) {
  const uint64_t end = size_;
  const IoResult result = write(from, end);
  if (result.error != 0) return result;
  if (result.bytes == lengthOf(from)) return {0, result.bytes, false, end};
  resize(end);
  return {ENOSPC};
}

}  // namespace dafs
