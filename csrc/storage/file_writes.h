#pragma once

#include "storage/transfer.h"

namespace dafs {

// Fetches data from peers and writes it to files. Even a buffered write can wait for the disk, so
// it runs in the worker pool, unless the file is in memory. A wrong checksum
// gives EBADMSG, and writes nothing. The payload of an append's completion is the position that it
// went to.
class FileWrites : Pinned {
 public:
  FileWrites(CompletionQueue& completions, WorkerPool& pool)
      : completions_(completions), pool_(pool) {}

  void writeInline(const Transfer& transfer, ConstBytes data);
  void writeDirect(const Transfer& transfer);

 private:
  // `lease` is let go of on this thread, after the write.
  void write(const Transfer& transfer, Transfer::Mapped from,
             std::shared_ptr<void> lease = nullptr);
  bool tryAtOnce(const Transfer& transfer, Parts from);
  void fetch(const Transfer& transfer, const LocalBuffer& buffer);

  CompletionQueue& completions_;
  WorkerPool& pool_;
};

}  // namespace dafs
