#include "engine/dispatcher.h"

#include <algorithm>
#include <climits>

#include "engine/file_calls.h"

namespace dafs {
namespace {

// Empty buffers are left out: providers differ in whether they check the key of one.
RemoteList buffersOf(const Command& command, ConstBytes payload) {
  require(command.count <= IOV_MAX && command.count * sizeof(RemoteBuffer) <= payload.size());
  RemoteList buffers;
  buffers.reserve(command.count);
  for (size_t index = 0; index < command.count; index++) {
    const auto buffer = load<RemoteBuffer>(&payload[index * sizeof(RemoteBuffer)]);
    if (buffer.length > 0) buffers.push_back(buffer);
  }
  require(totalBytes(buffers) <= kMaxTransferBytes);
  return buffers;
}

std::vector<FileRange> rangesOf(const Command& command, ConstBytes payload, size_t totalLength) {
  const ConstBytes encoded = payload.subspan(command.count * sizeof(RemoteBuffer));
  require(encoded.size() == command.argument * sizeof(FileRange));
  std::vector<FileRange> ranges;
  for (size_t at = 0; at < encoded.size(); at += sizeof(FileRange)) {
    const auto range = load<FileRange>(&encoded[at]);
    require(range.length <= totalLength && range.position <= INT64_MAX - range.length);
    totalLength -= range.length;
    ranges.push_back(range);
  }
  require(ranges.empty() || totalLength == 0);
  return ranges;
}

}  // namespace

void Dispatcher::execute(ConstBytes commands) {
  while (!commands.empty()) {
    require(commands.size() >= sizeof(Command));
    const auto command = load<Command>(commands.data());
    const size_t recordBytes = sizeof command + roundUp(command.payloadBytes, 8);
    require(recordBytes <= commands.size());
    try {
      dispatch(command, commands.subspan(sizeof command, command.payloadBytes));
    } catch (const Failure& failure) {
      network_.completions().push({.id = command.tag, .error = failure.error()});
    }
    commands = commands.subspan(recordBytes);
  }
}

void Dispatcher::dispatch(const Command& command, ConstBytes payload) {
  switch (command.operation) {
    case Operation::kSend:
      return send(command, payload);
    case Operation::kRdmaWrite:
      return rdmaWrite(command, payload);
    case Operation::kRdmaRead:
      return rdmaRead(command, payload);
    case Operation::kReadInline:
      return reads_.submit(inlineTransfer(command, command.count));
    case Operation::kReadDirect:
      return reads_.submit(directTransfer(command, payload));
    case Operation::kWriteInline:
      return writes_.writeInline(inlineTransfer(command, payload.size()), payload);
    case Operation::kWriteDirect:
      return writes_.writeDirect(directTransfer(command, payload));
    case Operation::kFileCall:
      return startFileCall(files_, command.tag, static_cast<FileCall>(command.argument), payload);
    case Operation::kWithdraw:
      return pool_.withdraw(command.argument);
    case Operation::kPromote:
      return pool_.promote(command.argument);
  }
  require(false);
}

void Dispatcher::send(const Command& command, ConstBytes message) {
  Connection* connection = network_.find(command.connection);
  if (connection == nullptr) return;  // its kClosed completion is on the way
  connection->guard([&] {
    connection->checkMaySend();
    if (message.size() > kMaxMessageBytes) throw Failure(EMSGSIZE, "the message is too long");
    connection->send(message);
  });
}

void Dispatcher::rdmaWrite(const Command& command, ConstBytes payload) {
  const std::shared_ptr<Connection> connection = initiatorOf(command);
  const RemoteList to = buffersOf(command, payload);
  const ConstBytes data = payload.subspan(command.count * sizeof(RemoteBuffer));
  require(data.size() <= totalBytes(to));
  const auto copy = std::make_shared<std::vector<std::byte>>(data.begin(), data.end());
  withStaging(
      *connection, data.size(),
      [this, tag = command.tag, connection, to, copy](const std::optional<LocalBuffer>& buffer) {
        if (buffer) {
          copyBytes(buffer->bytes.data(), *copy);
          scatter(*connection, *buffer, to);
        }
        finish(tag, !connection->isClosed());
      });
}

void Dispatcher::rdmaRead(const Command& command, ConstBytes payload) {
  const std::shared_ptr<Connection> connection = initiatorOf(command);
  const RemoteList from = buffersOf(command, payload);
  withStaging(
      *connection, totalBytes(from),
      [this, tag = command.tag, connection, from](const std::optional<LocalBuffer>& buffer) {
        if (!buffer) return finish(tag, false);
        gather(*connection, *buffer, from,
               [this, tag, buffer](bool whole) { finish(tag, whole, buffer->bytes); });
      });
}

void Dispatcher::finish(uint32_t tag, bool succeeded, ConstBytes payload) {
  network_.completions().push({.id = tag, .error = succeeded ? 0 : kConnectionLost.error},
                              succeeded ? payload : ConstBytes{});
}

std::shared_ptr<Connection> Dispatcher::initiatorOf(const Command& command) const {
  Connection* connection = network_.find(command.connection);
  if (connection == nullptr) throw Failure(kConnectionLost.error, "the connection has closed");
  connection->checkMayStartRdma();
  return connection->shared_from_this();
}

Transfer Dispatcher::inlineTransfer(const Command& command, size_t length) const {
  require(length <= kMaxTransferBytes && command.position <= INT64_MAX - length);
  Transfer transfer;
  transfer.tag = command.tag;
  transfer.file = files_.at(command.file);
  transfer.ranges.position = command.position;
  transfer.length = length;
  transfer.appends = (command.flags & kAppend) != 0;
  return transfer;
}

Transfer Dispatcher::directTransfer(const Command& command, ConstBytes payload) const {
  RemoteList remote = buffersOf(command, payload);
  Transfer transfer = inlineTransfer(command, totalBytes(remote));
  transfer.connection = initiatorOf(command);
  transfer.remote = std::move(remote);
  transfer.ranges.list = rangesOf(command, payload, transfer.length);
  transfer.checksummed = (command.flags & kChecksummed) != 0;
  transfer.checksum = command.checksum;
  return transfer;
}

}  // namespace dafs
