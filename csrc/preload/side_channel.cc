#include "preload/side_channel.h"

#include <poll.h>

#include <algorithm>

namespace dafs::preload {
namespace {

// After this the mount takes over, which knows how to wait for a server.
constexpr Duration kPatience = std::chrono::seconds(1);

void expect(bool condition) {
  if (!condition) throw Failure(EPROTO, "the server's reply is not the one that was due");
}

}  // namespace

SideChannel::SideChannel(TransportKind transport, const Endpoint& server) {
  try {
    id_ = network_.connect(transport, server);
    runUntil([this] { return isEstablished_; });
  } catch (...) {
    network_.shutDown();
    throw;
  }
}

Connection& SideChannel::connection() {
  Connection* found = network_.find(id_);
  if (found == nullptr) throw Failure(ECONNRESET, "the connection has closed");
  return *found;
}

RemoteBuffer SideChannel::offer(const std::shared_ptr<Memory>& memory) {
  receives_ = connection().setReceiveDepth(kStreams);
  const std::optional<RemoteBuffer> offered = connection().registerMemory(memory);
  if (!offered) throw Failure(ENOTSUP, "the memory cannot be registered");
  return *offered;
}

void SideChannel::send(size_t stream, Procedure procedure, size_t argumentBytes) {
  const size_t end = sizeof(RequestHeader) + argumentBytes;
  const Bytes message = Bytes(message_).first(roundUp(end, 8));
  std::ranges::fill(message.subspan(end), std::byte{});
  const RequestHeader header{.magic = kRequestMagic,
                             .version = kProtocolVersion,
                             .stream = static_cast<uint16_t>(stream),
                             .sequence = ++sequences_.at(stream),
                             .procedure = static_cast<uint32_t>(procedure),
                             .length = static_cast<uint32_t>(message.size())};
  copyBytes(message.data(), bytesOf(header));
  replies_[stream].hasCome = false;
  connection().send(message);
}

const SideChannel::Reply& SideChannel::await(size_t stream) {
  network_.flush();
  runUntil([&] { return replies_[stream].hasCome; });
  return replies_[stream];
}

template <typename Condition>
void SideChannel::runUntil(Condition isMet) {
  for (Instant idleSince = Clock::now(), now = idleSince; !isMet(); now = Clock::now()) {
    network_.flush();
    const bool worked = reactor_.pass(now);
    reactor_.sweep();
    if (!completions_.empty()) {
      spin_.noteWork(now);
      takeCompletions();
    } else if (worked || network_.hasUnflushed()) {
      idleSince = now;
    } else if (!spin_.keepSpinning(idleSince, now) && reactor_.sleep()) {
      spin_.noteSleep(idleSince);
      sleep(idleSince + kPatience);
    }
  }
}

void SideChannel::sleep(Instant deadline) {
  const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now());
  pollfd events{.fd = reactor_.descriptor(), .events = POLLIN, .revents = 0};
  const int count = poll(&events, 1, static_cast<int>(std::max<int64_t>(left.count(), 0)));
  if (count == 0 || (count < 0 && errno != EINTR) || (events.revents & POLLNVAL) != 0) {
    throw Failure(ETIMEDOUT, "the server does not answer");
  }
  reactor_.noteReady();
}

void SideChannel::takeCompletions() {
  ConstBytes rest = completions_.memory()->bytes().first(completions_.publish());
  while (!rest.empty()) {
    const auto completion = load<Completion>(rest.data());
    if (completion.kind == CompletionKind::kClosed) throw Failure(ECONNRESET, "it has closed");
    if (completion.kind == CompletionKind::kEstablished) isEstablished_ = true;
    if (completion.kind == CompletionKind::kMessage) {
      takeReply(rest.subspan(sizeof completion, completion.payloadBytes));
    }
    rest = rest.subspan(sizeof completion + roundUp(completion.payloadBytes, 8));
  }
  completions_.recycle();
}

void SideChannel::takeReply(ConstBytes message) {
  expect(message.size() >= sizeof(ResponseHeader));
  const auto header = load<ResponseHeader>(message.data());
  expect(header.magic == kResponseMagic && header.length == message.size() &&
         header.stream < kStreams && header.sequence == sequences_[header.stream]);
  Reply& reply = replies_[header.stream];
  expect(!reply.hasCome);
  reply = {.hasCome = true, .status = header.status};
  const ConstBytes result = message.subspan(sizeof header);
  copyBytes(reply.result.data(), result.first(std::min(result.size(), reply.result.size())));
  credits_ = std::clamp<size_t>(header.targetCredits, 1, receives_);
}

}  // namespace dafs::preload
