#pragma once

#include <deque>

#include "storage/transfer.h"

namespace dafs {

// Moves file data to peers by the shortest way that the provider has. Cached data moves on the
// polling thread; the rest waits in the worker pool, and is overtaken.
class FileReads : Pinned {
 public:
  FileReads(CompletionQueue& completions, WorkerPool& pool)
      : completions_(completions), pool_(pool) {}

  void submit(Transfer transfer);
  // Starts queued reads, but only so many that their replies are not kept waiting. True if any.
  bool run();

 private:
  using Finished = std::function<void(const IoResult&)>;

  void start(Transfer& transfer);
  void readInline(const Transfer& transfer);
  void readMapped(const Transfer& transfer);
  void readPages(Transfer& transfer);
  void readStaged(const std::shared_ptr<Transfer>& transfer);
  void send(const Transfer& transfer, const std::optional<LocalBuffer>& buffer,
            const IoResult& result);
  void readSoonOrLater(const Transfer& transfer, Transfer::Mapped into, Finished finished);
  void readLater(const Transfer& transfer, Transfer::Mapped into, Finished finished);

  CompletionQueue& completions_;
  WorkerPool& pool_;
  std::deque<Transfer> queue_;
  Transfer::Mapped mapped_;  // reused, so that a cached read into shared memory allocates nothing
};

}  // namespace dafs
