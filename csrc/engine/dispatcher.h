#pragma once

#include "engine/command.h"
#include "storage/file_reads.h"
#include "storage/file_table.h"
#include "storage/file_writes.h"
#include "transport/network.h"

namespace dafs {

// Checks each command and hands it to the part that carries it out.
class Dispatcher : Pinned {
 public:
  Dispatcher(Network& network, WorkerPool& pool, FileTable& files, FileReads& reads,
             FileWrites& writes)
      : network_(network), pool_(pool), files_(files), reads_(reads), writes_(writes) {}

  void execute(ConstBytes commands);

 private:
  void dispatch(const Command& command, ConstBytes payload);
  void send(const Command& command, ConstBytes message);
  void rdmaWrite(const Command& command, ConstBytes payload);
  void rdmaRead(const Command& command, ConstBytes payload);
  void finish(uint32_t tag, bool succeeded, ConstBytes payload = {});

  [[nodiscard]] std::shared_ptr<Connection> initiatorOf(const Command& command) const;
  [[nodiscard]] Transfer inlineTransfer(const Command& command, size_t length) const;
  [[nodiscard]] Transfer directTransfer(const Command& command, ConstBytes payload) const;

  Network& network_;
  WorkerPool& pool_;
  FileTable& files_;
  FileReads& reads_;
  FileWrites& writes_;
};

}  // namespace dafs
