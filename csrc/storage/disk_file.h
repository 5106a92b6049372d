#pragma once

#include <atomic>

#include "storage/account.h"
#include "storage/file.h"
#include "storage/file_status.h"
#include "storage/file_view.h"

namespace dafs {

// What can be asked of a file system without waiting.
enum class Locality {
  kRemote,  // even cached data may need a server's or daemon's say-so: NFS, FUSE
  kLocal,   // RWF_NOWAIT and RESOLVE_CACHED tell, and attributes are at hand
  kMemory,
};

Locality localityOf(int fd);

// An open file or directory of the kernel's.
class DiskFile final : public File {
 public:
  DiskFile(Descriptor descriptor, const Identity& identity, Locality locality, bool isWritable,
           std::shared_ptr<WorkerPool::Lane> root);

  [[nodiscard]] int descriptor() const override { return descriptor_.get(); }
  [[nodiscard]] const Identity& identity() const { return identity_; }
  [[nodiscard]] Locality locality() const { return locality_; }
  [[nodiscard]] bool isWritable() const { return isWritable_; }

  std::optional<IoResult> readCached(Parts into, uint64_t position) override;
  std::optional<IoResult> writeCached(Parts from, uint64_t position) override;
  void expect(uint64_t position, size_t length) const override {
    if (view) view->prefetch(position, length);
  }
  [[nodiscard]] uint64_t version() const override;
  bool reaches(uint64_t size) override { return freshSize().value_or(0) >= size; }
  bool showsResidency() override;
  // False also where we cannot tell, and for a range that reaches the end.
  bool isCached(uint64_t position, size_t length) override;
  IoResult read(Parts into, uint64_t position) override;
  IoResult write(Parts from, uint64_t position) override;
  IoResult append(Parts from) override;

  // These may wait for the disk. They return an errno value, or zero.
  [[nodiscard]] int sync() const;
  // `advice` is posix_fadvise's. A length of zero reaches the end of the file.
  [[nodiscard]] int advise(uint64_t position, uint64_t length, int advice) const;
  int close();
  // False if closing may write data back, or free the blocks of a file that has no name.
  [[nodiscard]] bool closesAtOnce() const;

  // Writes are made as this account, so that they clear set-id bits and count against its quota.
  std::shared_ptr<const Account> opener;
  std::shared_ptr<FileView> view;
  // All calls on the files of one export, or of one state directory, pass through this lane. So a
  // stalled disk takes no thread away from the others.
  const std::shared_ptr<WorkerPool::Lane> rootLane;

 private:
  std::optional<uint64_t> freshSize();
  bool endsBy(uint64_t position);
  [[nodiscard]] bool isResident(uint64_t position, size_t length) const;

  Descriptor descriptor_;
  Identity identity_;
  Locality locality_;
  bool isWritable_;
  std::optional<bool> showsResidency_;
  std::atomic<uint64_t> lastKnownSize_ = 0;
};

struct DataExtent {
  uint64_t start = 0;
  uint64_t end = 0;
};

// The first stretch at or after `position` that is not a hole. Empty if there is none.
// Moves the descriptor's position. Throws Failure.
DataExtent findData(int fd, uint64_t position);

}  // namespace dafs
