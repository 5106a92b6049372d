#include "preload/side_session.h"

namespace dafs::preload {
namespace {

constexpr size_t kStagingBytes = kMaxTransferBytes;
// A long read goes in pieces, so that we copy one while the server reads the next.
constexpr size_t kPieceBytes = kStagingBytes / SideChannel::kStreams;

Endpoint endpointOf(const Errand& invitation) {
  const auto* text = static_cast<const char*>(static_cast<const void*>(invitation.address.data()));
  return {{text, strnlen(text, sizeof invitation.address)}, static_cast<uint16_t>(invitation.port)};
}

template <typename Arguments>
Arguments rangeOf(const Errand& pass, uint64_t position, size_t length) {
  return {.file = pass.file,
          .stateId = pass.pass,
          .position = position,
          .length = static_cast<uint32_t>(length)};
}

}  // namespace

SideSession::SideSession(const Errand& invitation)
    : invitation_(invitation),
      staging_(std::make_shared<Memory>(std::make_shared<Slab>(kStagingBytes), 0, kStagingBytes)),
      channel_(static_cast<TransportKind>(invitation.transport), endpointOf(invitation)) {
  copyBytes(channel_.arguments().data(), bytesOf(JoinSideArguments{invitation.token}));
  channel_.send(0, Procedure::kJoinSide, sizeof(JoinSideArguments));
  const SideChannel::Reply& reply = channel_.await(0);
  const auto terms = load<JoinSideResult>(reply.result.data());
  constexpr size_t kBeforeData = sizeof(RequestHeader) + sizeof(WriteInlineArguments);
  if (reply.status != kStatusOk || terms.proof != invitation.proof || terms.transferBytes == 0 ||
      terms.messageBytes < kBeforeData) {
    throw Failure(EACCES, "the server has not let us in, or is another");
  }
  transferBytes_ = std::min<size_t>(terms.transferBytes, kStagingBytes);
  // A direct write costs a second round trip, except on shm.
  if (static_cast<TransportKind>(invitation.transport) != TransportKind::kShm) {
    inlineBytes_ = std::min<size_t>(terms.messageBytes, kMaxMessageBytes) - kBeforeData;
  }
  offered_ = channel_.offer(staging_);
}

template <typename Arguments>
void SideSession::sendDirect(size_t stream, Procedure procedure, Arguments arguments,
                             size_t stagingOffset) {
  constexpr size_t kFieldBytes = offsetof(Arguments, buffers) + sizeof arguments.buffers;
  constexpr size_t kBufferAt = sizeof arguments + kArrayHeaderBytes;
  const DirectBuffer buffer{offered_.address + stagingOffset, arguments.length, offered_.key};
  const Bytes message = channel_.arguments().first(kBufferAt + sizeof buffer);
  arguments.buffers = sizeof arguments;
  std::ranges::fill(message, std::byte{});
  copyBytes(message.data(), bytesOf(arguments).first(kFieldBytes));
  copyBytes(&message[sizeof arguments], bytesOf(uint32_t{1}));
  copyBytes(&message[kBufferAt], bytesOf(buffer));
  channel_.send(stream, procedure, message.size());
}

std::optional<size_t> SideSession::read(const Errand& pass, uint64_t position, Parts into) {
  const size_t bytes = into.bytesLeft();
  const size_t pieceBytes = std::min(kPieceBytes, transferBytes_);
  const size_t pieces = (bytes + pieceBytes - 1) / pieceBytes;
  const size_t streams = channel_.credits();
  const auto lengthOf = [&](size_t piece) {
    return std::min(pieceBytes, bytes - piece * pieceBytes);
  };
  bool isRefused = false;
  bool isOver = false;
  for (size_t sent = 0, taken = 0; taken < sent || (!isOver && sent < pieces); taken++) {
    for (; !isOver && sent < pieces && sent - taken < std::min(streams, channel_.credits());
         sent++) {
      sendDirect(sent % streams, Procedure::kReadDirect,
                 rangeOf<ReadDirectArguments>(pass, position + sent * pieceBytes, lengthOf(sent)),
                 sent % streams * pieceBytes);
    }
    const SideChannel::Reply& reply = channel_.await(taken % streams);
    if (isOver) continue;
    const auto result = load<ReadDirectResult>(reply.result.data());
    const bool isShort = result.length < lengthOf(taken);
    isRefused = reply.status != kStatusOk || result.length > lengthOf(taken) ||
                (isShort && result.endOfFile == 0);
    isOver = isRefused || isShort;
    if (!isRefused) {
      into.fillFrom(staging_->bytes().subspan(taken % streams * pieceBytes, result.length));
    }
  }
  return isRefused ? std::nullopt : std::optional(bytes - into.bytesLeft());
}

std::optional<size_t> SideSession::write(const Errand& pass, uint64_t position, Parts from) {
  const size_t bytes = from.bytesLeft();
  while (from.bytesLeft() > 0) {
    const size_t length = std::min(from.bytesLeft(), transferBytes_);
    if (length <= inlineBytes_) {
      const auto arguments = rangeOf<WriteInlineArguments>(pass, position, length);
      copyBytes(channel_.arguments().data(), bytesOf(arguments));
      from.drainInto(channel_.arguments().subspan(sizeof arguments, length));
      channel_.send(0, Procedure::kWriteInline, sizeof arguments + length);
    } else {
      from.drainInto(staging_->bytes().first(length));
      sendDirect(0, Procedure::kWriteDirect, rangeOf<WriteDirectArguments>(pass, position, length),
                 0);
    }
    // The mount watches over the verifier, and syncs.
    static_assert(kUnstable == 0);
    const SideChannel::Reply& reply = channel_.await(0);
    const auto result = load<WriteDirectResult>(reply.result.data());
    if (reply.status != kStatusOk || result.length != length) return std::nullopt;
    position += length;
  }
  return bytes;
}

}  // namespace dafs::preload
