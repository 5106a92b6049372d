#include "fuse/session.h"

#include <fcntl.h>
#include <sys/epoll.h>

#include <algorithm>
#include <atomic>
#include <vector>

#include "fuse/answers.h"
#include "fuse/operations.h"

namespace dafs::fuse {
namespace {

// The largest write, and the headers before it.
constexpr size_t kInputBytes = kMaxTransferBytes + 64 * kKiB;
constexpr unsigned kLookEvery = 8;
constexpr unsigned kMaxBackgroundRequests = 64;

// Of linux/fuse.h. The second set of flags is in INIT from protocol 7.36 on.
constexpr uint32_t kInitOpcode = 26;
constexpr size_t kOpcodeAt = 4;
constexpr size_t kFlagsAt = 12;
constexpr size_t kOfferedFlagsAt = 40 + kFlagsAt;
constexpr size_t kSecondFlagsAt = 32;
constexpr uint32_t kHasSecondFlags = 1U << 30;
constexpr uint32_t kAllowsMappingUncached = 1U << (36 - 32);

void setBits(void* structure, size_t at, uint32_t bits) {
  std::byte* word = static_cast<std::byte*>(structure) + at;
  copyBytes(word, bytesOf(load<uint32_t>(word) | bits));
}

class KernelSession final : public Session, Receiver, Poller {
 public:
  KernelSession(Network& network, MountOptions options)
      : network_(network),
        options_(std::move(options)),
        id_(network.nextId()),
        watch_(network.reactor(), [this] { expectRequest(); }) {
    open();
    takeComplaints();
    if (library().fuse_session_mount(session_.get(), options_.path.c_str()) != 0) fail();
    fd_ = library().fuse_session_fd(session_.get());
    check(fcntl(fd_, F_SETFL, fcntl(fd_, F_GETFL) | O_NONBLOCK), "cannot set up the mount");
    const CustomIo io{write, [](int fd, void* into, size_t room, void* /*session*/) {
                        return read(fd, into, room);
                      }};
    // If libfuse refuses, INIT is not amended, and mmap(2) of an uncached file reports ENODEV.
    if (library().useCustomIo != nullptr) library().useCustomIo(session_.get(), &io, fd_);
    watch_.set(fd_, EPOLLIN);
  }

  [[nodiscard]] uint32_t id() const override { return id_; }

  int answer(uint32_t request, Answer kind, uint64_t value, ConstBytes bytes) override {
    if (request >= pending_.size() || pending_[request] == nullptr) return -ENOENT;
    freeIds_.push_back(request);
    if (!isStopped_) expectRequest();  // its caller may well ask again
    return sendAnswer(std::exchange(pending_[request], nullptr), kind, value, bytes);
  }

  void dropAttributes(uint64_t node) override {
    // This fails only if the kernel has forgotten the file or the mount, and so has no attributes.
    library().fuse_lowlevel_notify_inval_inode(session_.get(), node, -1, 0);
  }

  void dropPages(uint64_t node) override {
    const int error = -library().fuse_lowlevel_notify_inval_inode(session_.get(), node, 0, 0);
    // The kernel has no pages of a file that it has forgotten, or once the mount has ended.
    if (error != 0 && error != ENOENT && error != ENODEV) {
      throw Failure::of(error, "cannot drop a file's pages");
    }
  }

  void dropName(uint64_t directory, const std::string& name) override {
    // This only saves memory. A name that the kernel does not have is no failure.
    library().fuse_lowlevel_notify_inval_entry(session_.get(), directory, name.c_str(),
                                               name.size());
  }

  void stop() override {
    if (std::exchange(isStopped_, true)) return;
    watch_.cancel();
    network_.reactor().forget(*this);
  }

 private:
  struct Destroy {
    void operator()(fuse_session* session) const { library().fuse_session_destroy(session); }
  };

  [[noreturn]] static void fail() {
    std::string text = takeComplaints();
    std::replace(text.begin(), text.end(), '\n', ' ');
    text.erase(text.find_last_not_of(' ') + 1);
    throw Failure(EPERM, text.empty() ? "fusermount3 has refused, or is not installed" : text);
  }

  // A file that goes past the cache can be mapped as shared only if INIT says so, and libfuse has
  // a name for that only from 3.16 on.
  static ssize_t write(int fd, iovec* parts, int count, void* receiver) {
    auto& self = static_cast<KernelSession&>(*static_cast<Receiver*>(receiver));
    const std::span all(parts, static_cast<size_t>(count));
    if (self.amendsInit_ && all.size() == 2 && all[1].iov_len > kSecondFlagsAt) {
      setBits(all[1].iov_base, kFlagsAt, kHasSecondFlags);
      setBits(all[1].iov_base, kSecondFlagsAt, kAllowsMappingUncached);
    }
    return writev(fd, parts, count);
  }

  void open() {
    std::string program = "dafs";
    // Where INIT cannot limit the pages of a read, it has up to 32, of 64 KiB each on some arm64.
    std::string flag = "-o" + options_.options + ",max_read=" + std::to_string(kMaxTransferBytes);
    std::array<char*, 3> words{program.data(), flag.data(), nullptr};
    fuse_args arguments{2, words.data(), 0};
    const fuse_lowlevel_ops all = operations();
    // libfuse warns of a table that is longer than its own. Without lseek the kernel sees no holes.
    const size_t usedBytes =
        library().fuse_reply_lseek != nullptr
            ? offsetof(fuse_lowlevel_ops, lseek) + sizeof all.lseek
            : offsetof(fuse_lowlevel_ops, readdirplus) + sizeof all.readdirplus;
    session_.reset(library().newSession(&arguments, &all, usedBytes, static_cast<Receiver*>(this)));
    library().fuse_opt_free_args(&arguments);
    if (!session_) fail();
  }

  void negotiate(fuse_conn_info& connection) override {
    // Never the write-back cache: it would choose where appends go, and hold writes past a lock.
    constexpr unsigned kWanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_POSIX_LOCKS |
                                 FUSE_CAP_FLOCK_LOCKS | FUSE_CAP_ATOMIC_O_TRUNC |
                                 FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_READDIRPLUS |
                                 FUSE_CAP_READDIRPLUS_AUTO | FUSE_CAP_PARALLEL_DIROPS;
    const unsigned lists = options_.checksAccessLists ? FUSE_CAP_POSIX_ACL : 0;
    connection.want = connection.capable & (kWanted | lists);
    connection.max_read = kMaxTransferBytes;  // libfuse refuses any but the option's
    connection.max_write = options_.maxWriteBytes;
    connection.max_background = kMaxBackgroundRequests;
    connection.time_gran = 1;
    receive(nullptr, {.operation = static_cast<uint32_t>(Operation::kInit)}, {});
  }

  void receive(fuse_req_t pending, Request request, ConstBytes data) override {
    if (pending != nullptr) request.id = keep(pending);
    network_.completions().push({.kind = CompletionKind::kMessage, .id = id_}, bytesOf(request),
                                data);
    if (pending != nullptr) library().fuse_req_interrupt_func(pending, onInterrupt, this);
  }

  uint32_t keep(fuse_req_t pending) {
    if (freeIds_.empty()) {
      freeIds_.push_back(static_cast<uint32_t>(pending_.size()));
      pending_.push_back(nullptr);
    }
    const uint32_t id = freeIds_.back();
    freeIds_.pop_back();
    pending_[id] = pending;
    return id;
  }

  static void onInterrupt(fuse_req_t pending, void* session) {
    auto& self = *static_cast<KernelSession*>(session);
    const auto found = std::find(self.pending_.begin(), self.pending_.end(), pending);
    self.receive(nullptr,
                 {.operation = static_cast<uint32_t>(Operation::kInterrupt),
                  .id = static_cast<uint32_t>(found - self.pending_.begin())},
                 {});
  }

  void expectRequest() {
    mayHaveRequest_ = true;
    network_.reactor().wake(*this);
  }

  bool poll() override {
    if (!std::exchange(mayHaveRequest_, false)) return false;
    const Bytes input = input_.bytes();
    const ssize_t count = read(fd_, input.data(), input.size());
    if (count < 0) {
      if (errno == EAGAIN || errno == EINTR || errno == ENOENT) return false;
      network_.completions().push({.kind = CompletionKind::kClosed, .id = id_, .error = errno});
      stop();
      return true;
    }
    const bool amends = load<uint32_t>(&input[kOpcodeAt]) == kInitOpcode &&
                        (load<uint32_t>(&input[kOfferedFlagsAt]) & kHasSecondFlags) != 0 &&
                        (load<uint32_t>(&input[kOfferedFlagsAt + 4]) & kAllowsMappingUncached) != 0;
    if (amends) amendsInit_ = true;
    Roomy<fuse_buf> buffer;
    buffer.value.mem = input.data();
    buffer.value.size = static_cast<size_t>(count);
    library().fuse_session_process_buf(session_.get(), &buffer.value);
    if (amends) amendsInit_ = false;
    // A lone caller has nothing more to ask, and looking would delay the server's answer.
    mayHaveRequest_ = pending_.size() - freeIds_.size() != 1 || ++loneRequests_ % kLookEvery == 0;
    return true;
  }

  // The descriptor is always watched.
  bool arm() override { return true; }

  Network& network_;
  MountOptions options_;
  uint32_t id_;
  Mapping input_{kInputBytes};
  std::unique_ptr<fuse_session, Destroy> session_;
  int fd_ = -1;  // the session's
  Reactor::Watch watch_;
  std::vector<fuse_req_t> pending_;  // by id
  std::vector<uint32_t> freeIds_;
  std::atomic<bool> amendsInit_ = false;
  bool mayHaveRequest_ = false;
  unsigned loneRequests_ = 0;
  bool isStopped_ = false;
};

}  // namespace

std::shared_ptr<Session> mount(Network& network, const MountOptions& options) {
  return std::make_shared<KernelSession>(network, options);
}

}  // namespace dafs::fuse
