#pragma once

#include "engine/dispatcher.h"
#include "fuse/session.h"
#include "transport/spin_policy.h"

namespace dafs {

// Everything native that one JavaScript thread uses. That thread writes a batch of commands,
// calls poll(), and reads a batch of completions, so it crosses into C++ once for each batch.
class Engine : Pinned {
 public:
  static constexpr int32_t kAsleep = 0;  // nothing will happen until descriptor() is readable
  static constexpr int32_t kBusy = -1;   // nothing to report yet: poll again

  Engine();
  ~Engine();

  [[nodiscard]] const std::shared_ptr<Mapping>& commandMemory() const { return commands_; }
  [[nodiscard]] const std::shared_ptr<Mapping>& completionMemory() const {
    return completions_.memory();
  }
  [[nodiscard]] int descriptor() const { return reactor_.descriptor(); }
  void noteReadable() { reactor_.noteReady(); }
  Network& network() { return network_; }
  FileTable& files() { return files_; }
  // By id.
  auto& mounts() { return mounts_; }

  // Starts the commands, and sends what can be sent.
  void submit(size_t commandBytes);
  // As submit, and then looks for completions for a bounded time. Returns their length in bytes,
  // or one of the two values above. They stay in place until the next poll.
  int32_t poll(size_t commandBytes, bool maySpin);
  // As poll, but reports only what the commands have led to at once, and never sleeps.
  int32_t glance(size_t commandBytes);

 private:
  void execute(size_t commandBytes);
  bool step(Instant now);

  Reactor reactor_;
  CompletionQueue completions_;
  std::shared_ptr<Mapping> commands_;
  Network network_;  // outlives the transfers below, which hold on to its connections
  WorkerPool pool_;
  FileTable files_;
  FileReads reads_;
  FileWrites writes_;
  Dispatcher dispatcher_;
  std::unordered_map<uint32_t, std::shared_ptr<fuse::Session>> mounts_;
  SpinPolicy spin_;
  Instant lastPass_;
};

}  // namespace dafs
