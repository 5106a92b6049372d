#pragma once

#include <array>
#include <map>

#include "storage/disk_file.h"

namespace dafs {

// What the files of one memory store may use together.
struct MemoryBudget {
  uint64_t limitBytes = 0;
  uint64_t usedBytes = 0;

  [[nodiscard]] uint64_t freeBytes() const { return limitBytes - usedBytes; }
};

// A sparse file in this process's memory, which is read and written with no system call. Only the
// polling thread uses it.
class MemoryFile final : public File {
 public:
  static constexpr size_t kPageBytes = 4 * kKiB;
  static constexpr uint64_t kMaxBytes = (uint64_t{1} << 53) - 1;

  explicit MemoryFile(std::shared_ptr<MemoryBudget> budget) : budget_(std::move(budget)) {}
  ~MemoryFile() override { budget_->usedBytes -= usedBytes_; }

  [[nodiscard]] uint64_t size() const { return size_; }
  [[nodiscard]] uint64_t usedBytes() const { return usedBytes_; }
  void resize(uint64_t size);
  [[nodiscard]] DataExtent findData(uint64_t position) const;

  std::optional<IoResult> readCached(Parts into, uint64_t position) override {
    return read(into, position);
  }
  IoResult read(Parts into, uint64_t position) override;
  IoResult write(Parts from, uint64_t position) override;
  IoResult append(Parts from) override;

  // The kernel knows nothing of these pages.
  [[nodiscard]] int descriptor() const override { return -1; }
  bool isCached(uint64_t /*position*/, size_t /*length*/) override { return false; }

 private:
  using Page = std::array<std::byte, kPageBytes>;
  static constexpr size_t kPagesPerGroup = 32;
  using Group = std::array<std::unique_ptr<Page>, kPagesPerGroup>;

  [[nodiscard]] Page* find(uint64_t page) const;
  // Null if the budget is used up.
  Page* findOrMake(uint64_t page);
  void charge(int64_t bytes);

  std::shared_ptr<MemoryBudget> budget_;
  std::map<uint64_t, Group> groups_;  // bytes beyond the size are always zero
  uint64_t size_ = 0;
  uint64_t usedBytes_ = 0;
};

}  // namespace dafs
