// Works everything native that has threads, for TSan to watch. Usage: threads DIRECTORY ROUNDS
#include <fcntl.h>
#include <sys/stat.h>

#include <thread>

#include "host.h"
#include "storage/entries.h"
#include "storage/opening.h"
#include "transport/shm/ring.h"

namespace dafs::fuzz {
namespace {

constexpr uint32_t kFilesAtOnce = 8;
constexpr uint32_t kBlockBytes = 64 * kKiB;
constexpr uint32_t kFirstUser = 61000;

// Only root can act as others. Zero stands for the process's own account.
uint32_t userNumber(uint32_t index) { return geteuid() == 0 && index > 0 ? kFirstUser + index : 0; }

std::string locate(uint32_t directory, const std::string& name, uint32_t user = 0) {
  const std::string account = user == 0 ? pack(0U) : pack(3U, user, user, user + 1);
  return pack(directory, 0U, Identity{}) + account + counted(name);
}

uint32_t rootAt(Host& host, const std::string& path) {
  return host.successOf(host.start(FileCall::kOpenRoot, counted(path))).flags;
}

uint32_t startCreating(Host& host, const std::string& location) {
  const uint32_t flags = kOpenRead | kOpenWrite | kOpenCreate | kOpenTruncate;
  return host.start(FileCall::kOpen, location + pack(flags, 0666U));
}

// All at once, in an order that the pool decides, and with the close on their heels.
void startCallsOn(Host& host, uint32_t file, std::vector<uint32_t>& tags) {
  const std::string block(4 * kKiB, 'x');
  for (uint32_t index = 0; index < 4; index++) {
    const uint64_t position = index * block.size();
    const uint32_t write = host.start(
        {.operation = Operation::kWriteInline, .file = file, .position = position}, block);
    tags.insert(
        tags.end(),
        {write,
         host.start({.operation = Operation::kWriteInline, .file = file, .flags = kAppend}, block),
         host.start(FileCall::kAdvise, pack(file, FileRange{}, POSIX_FADV_DONTNEED)),
         host.start({.operation = Operation::kReadInline, .file = file, .count = 8192}),
         host.start(FileCall::kFindData, pack(file, position))});
    host.start({.operation = index % 2 == 0 ? Operation::kPromote : Operation::kWithdraw,
                .argument = write});
  }
  tags.push_back(host.start(FileCall::kSync, pack(file)));
  tags.push_back(host.start(FileCall::kClose, pack(file)));
}

// Reads of /proc never count as cached, so they go to the pool whatever the directory lies on.
void startSlowReads(Host& host, std::vector<uint32_t>& tags) {
  const std::string location = locate(rootAt(host, "/proc/self"), "cmdline");
  const uint32_t file =
      host.successOf(host.start(FileCall::kOpen, location + pack(kOpenRead, 0U))).flags;
  for (int count = 0; count < 24; count++) {
    tags.push_back(host.start({.operation = Operation::kReadInline, .file = file, .count = 4}));
  }
  tags.push_back(host.start(FileCall::kClose, pack(file)));
}

// Files of several users on one pool. With `abandons`, the engine ends while its threads work.
void workOnFiles(const std::string& directory, const std::string& prefix, bool abandons) {
  Host host;
  const uint32_t root = rootAt(host, directory);
  const uint32_t listed =
      host.successOf(
              host.start(FileCall::kOpen, locate(root, "") + pack(kOpenRead | kOpenDirectory, 0U)))
          .flags;
  const auto nameOf = [&](uint32_t index) { return prefix + std::to_string(index); };
  std::array<uint32_t, kFilesAtOnce> opens{};
  for (uint32_t index = 0; index < kFilesAtOnce; index++) {
    opens.at(index) = startCreating(host, locate(root, nameOf(index), userNumber(index)));
  }
  std::vector<uint32_t> tags;
  startSlowReads(host, tags);
  for (uint32_t index = 0; index < kFilesAtOnce; index++) {
    const Event opened = host.successOf(opens.at(index));
    const uint32_t user = userNumber(index);
    invariant(opened.as<FileStatus>().attributes.stx_uid == (user == 0 ? geteuid() : user),
              "a thread acts as its own job's user");
    const std::string location = locate(root, nameOf(index), user);
    host.successOf(host.start(FileCall::kLookUp, location));
    startCallsOn(host, opened.flags, tags);
    tags.push_back(host.start(FileCall::kList, pack(listed, ListRequest{0, 4096, 16, 0})));
    tags.push_back(host.start(FileCall::kRemove, location + pack(Removal::kAnything)));
  }
  if (abandons) return host.submit();
  for (const uint32_t tag : tags) {
    const int error = host.outcomeOf(tag).error;
    invariant(error == 0 || error == ECANCELED, "a call succeeds unless it is withdrawn");
  }
}

// For each message, which names two buffers: stores the first, and reads it back into the second.
void serveEchoes(Host& host, const std::string& directory) {
  const std::string location = locate(rootAt(host, directory), "echo", userNumber(1));
  const uint32_t file = host.successOf(startCreating(host, location)).flags;
  for (Event event; (event = host.nextEvent()).kind != CompletionKind::kClosed;) {
    if (event.kind != CompletionKind::kMessage) continue;
    const auto buffers = event.as<std::array<RemoteBuffer, 2>>();
    const auto transfer = [&](Operation operation, const RemoteBuffer& buffer) {
      const Command command{
          .operation = operation, .connection = event.id, .file = file, .count = 1};
      host.outcomeOf(host.start(command, pack(buffer)));
    };
    transfer(Operation::kWriteDirect, buffers[0]);
    host.successOf(host.start(FileCall::kSync, pack(file)));
    host.successOf(host.start(FileCall::kAdvise, pack(file, FileRange{}, POSIX_FADV_DONTNEED)));
    transfer(Operation::kReadDirect, buffers[1]);
    host.start({.operation = Operation::kSend, .connection = event.id}, "done");
  }
}

// Leaves in the middle of its last request.
void askForEchoes(TransportKind transport, const Endpoint& endpoint) {
  Host host;
  Heap heap;
  const uint32_t id = host.network().connect(transport, endpoint);
  invariant(host.nextEvent().kind == CompletionKind::kEstablished, "the client connects");
  for (int left = 4;; left--) {
    const std::shared_ptr<Memory> memory = heap.allocate(size_t{2} * kBlockBytes);
    const Bytes sent = memory->bytes().first(kBlockBytes);
    std::memset(sent.data(), left + 1, sent.size());
    const uint32_t key =
        host.network().find(id)->registerMemory(memory).value_or(RemoteBuffer{}).key;
    host.start(
        {.operation = Operation::kSend, .connection = id},
        pack(RemoteBuffer{0, kBlockBytes, key}, RemoteBuffer{kBlockBytes, kBlockBytes, key}));
    if (left == 0) return host.submit();
    invariant(host.nextEvent().payload == "done", "the server answers");
    invariant(textOf(sent) == textOf(memory->bytes().last(kBlockBytes)), "the data comes back");
    host.network().find(id)->deregister(key);
  }
}

void talk(const std::string& directory, TransportKind transport, const std::string& address) {
  Host server;
  const uint16_t port = server.network().listen(transport, {address, 0}).port;
  std::thread client(askForEchoes, transport, Endpoint{address, port});
  serveEchoes(server, directory);
  client.join();
}

// TSan takes a socket for a lock, and the two mappings of a connection's ring for different memory.
// Here both ends share one address, and their doorbells order nothing: only the ring's atomics do.
void shareOneRing() {
  constexpr uint32_t kRecords = 2000;
  const auto ring = std::make_unique<shm::Ring>();
  const auto payloadFor = [](uint32_t number) {
    return std::string(number * 37 % 3000, static_cast<char>(number));
  };
  std::atomic<bool> readersBell = false;
  std::atomic<bool> writersBell = false;
  const auto awaitBell = [](std::atomic<bool>& bell) {
    const Instant end = Clock::now() + std::chrono::milliseconds(kHangMs);
    while (!bell.exchange(false, std::memory_order_relaxed)) {
      invariant(Clock::now() < end, "no wake-up is lost");
      std::this_thread::sleep_for(std::chrono::microseconds(20));
    }
  };

  std::thread writing([&] {
    shm::RingWriter writer(*ring);
    for (uint32_t number = 0; number < kRecords; number++) {
      const std::string payload = payloadFor(number);
      const auto push = [&] {
        return writer.push(shm::RecordKind::kMessage, bytesOfText(payload));
      };
      while (!push()) {
        writer.awaitRoom();
        if (push()) break;
        awaitBell(writersBell);
      }
      if (writer.publish()) readersBell.store(true, std::memory_order_relaxed);
    }
  });
  shm::RingReader reader(*ring);
  for (uint32_t number = 0; number < kRecords;) {
    if (!reader.refresh() && reader.sleep()) awaitBell(readersBell);
    reader.wake();
    while (const std::optional<shm::Record> record = reader.next()) {
      invariant(textOf(record->payload) == payloadFor(number++), "records arrive in order");
    }
    if (reader.finish()) writersBell.store(true, std::memory_order_relaxed);
  }
  writing.join();
}

void runRound(const std::string& directory) {
  invariant(mkdir(directory.c_str(), 0) == 0 && chmod(directory.c_str(), ACCESSPERMS) == 0,
            "the directory is new");
  std::thread finishing(workOnFiles, directory, "finished-", false);
  std::thread abandoning(workOnFiles, directory, "abandoned-", true);
  talk(directory, TransportKind::kShm, "@dafs-threads-" + std::to_string(getpid()));
  talk(directory, TransportKind::kTcp, "127.0.0.1");
  shareOneRing();
  finishing.join();
  abandoning.join();
}

}  // namespace
}  // namespace dafs::fuzz

int main(int count, char** arguments) {
  dafs::fuzz::invariant(count == 3, "the arguments are a directory and a number of rounds");
  for (int round = std::stoi(arguments[2]); round > 0; round--) {
    dafs::fuzz::runRound(std::string(arguments[1]) + "/" + std::to_string(round));
  }
}
