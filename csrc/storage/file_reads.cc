#include "storage/file_reads.h"

#include "base/counters.h"
#include "base/fletcher.h"

namespace dafs {
namespace {

// Replies go out between runs, so the client works on one part of a batch while we do the next.
constexpr size_t kBytesPerRun = 32 * kKiB;
// Below this, copying costs less than checking that the pages are cached and have arrived.
constexpr size_t kMinPagesBytes = 512 * kKiB;

std::optional<IoResult> readCached(const Transfer& transfer, Parts into) {
  if (transfer.isUncached) return std::nullopt;
  return transfer.ranges.transfer(
      into, [&](Parts share, uint64_t at) { return transfer.file->readCached(share, at); });
}

// The peer's memory, for a transfer that is one copy. Empty for any other.
Bytes plainTargetOf(const Transfer& transfer) {
  const bool isPlain = transfer.remote.size() == 1 && transfer.ranges.list.empty();
  return isPlain && !transfer.checksummed ? transfer.connection->peek(transfer.remote.front())
                                          : Bytes{};
}

}  // namespace

void FileReads::submit(Transfer transfer) {
  if (transfer.connection) transfer.connection->queuedReads++;
  queue_.push_back(std::move(transfer));
}

bool FileReads::run() {
  if (queue_.empty()) return false;
  for (size_t bytes = 0; bytes < kBytesPerRun && !queue_.empty(); queue_.pop_front()) {
    Transfer& transfer = queue_.front();
    if (queue_.size() > 1) queue_[1].file->expect(queue_[1].ranges.position, queue_[1].length);
    if (transfer.connection) transfer.connection->queuedReads--;
    bytes += transfer.length;
    start(transfer);
  }
  return true;
}

void FileReads::start(Transfer& transfer) {
  if (!transfer.connection) return readInline(transfer);
  if (const Bytes target = plainTargetOf(transfer); !target.empty()) {
    const iovec part{target.data(), target.size()};
    if (const auto result = transfer.file->readCached({&part, 1}, transfer.ranges.position)) {
      return completions_.push(transfer.completion(*result));
    }
    transfer.isUncached = true;
  }
  if (transfer.mapInto(mapped_)) return readMapped(transfer);
  if (transfer.connection->canWritePages() && !transfer.connection->isClosed() &&
      !transfer.checksummed && transfer.remote.size() == 1 && transfer.ranges.list.empty() &&
      transfer.length >= kMinPagesBytes) {
    return readPages(transfer);
  }
  readStaged(std::make_shared<Transfer>(std::move(transfer)));
}

void FileReads::readInline(const Transfer& transfer) {
  const auto data = std::make_shared<std::vector<std::byte>>(transfer.length);
  readSoonOrLater(transfer, partsOf(*data, data), [this, transfer, data](const IoResult& result) {
    completions_.push(transfer.completion(result), std::span(*data).first(result.bytes));
  });
}

void FileReads::readMapped(const Transfer& transfer) {
  if (const auto result = readCached(transfer, mapped_.parts)) {
    completions_.push(transfer.completion(*result));
  } else {
    readLater(transfer, mapped_, [this, transfer](const IoResult& late) {
      completions_.push(transfer.completion(late));
    });
  }
  mapped_.clear();
}

// The socket holds the cache's own pages until the peer has taken them, and a truncation meanwhile
// zeroes the end of one. So the read counts only if the file is unchanged once the peer has
// answered a remote read that follows the data.
void FileReads::readPages(Transfer& transfer) {
  const auto shared = std::make_shared<Transfer>(std::move(transfer));
  const uint64_t version = shared->file->version();
  if (version == 0) return readStaged(shared);
  const auto finish = [this, shared, version](bool arrived) {
    if (!arrived || shared->file->version() != version) return readStaged(shared);
    completions_.push(shared->completion({0, shared->length}));
  };
  const auto confirm = [shared, finish](bool whole) {
    if (!whole) return finish(false);
    const auto byte = std::make_shared<std::byte>();
    RemoteBuffer first = shared->remote.front();
    first.length = 1;
    shared->connection->read({Bytes(byte.get(), 1), 0, byte, byte}, first, finish);
  };
  shared->connection->writePages(shared->file, shared->ranges.position, shared->remote.front(),
                                 confirm);
}

void FileReads::readStaged(const std::shared_ptr<Transfer>& transfer) {
  withStaging(*transfer->connection, transfer->length,
              [this, transfer](const std::optional<LocalBuffer>& buffer) {
                if (!buffer) return completions_.push(transfer->completion(kConnectionLost));
                const iovec part{buffer->bytes.data(), buffer->bytes.size()};
                if (const auto result = readCached(*transfer, {&part, 1}))
                  return send(*transfer, buffer, *result);
                LocalBuffer into = *buffer;
                const bool isSpilled = StagingPool::spillIfCrowded(into, false);
                readLater(*transfer, partsOf(into.bytes, into.pages),
                          [this, transfer, into, isSpilled](const IoResult& result) {
                            if (!isSpilled) return send(*transfer, into, result);
                            StagingPool::restage(
                                into,
                                [this, transfer, result](const std::optional<LocalBuffer>& staged) {
                                  send(*transfer, staged, result);
                                });
                          });
              });
}

void FileReads::send(const Transfer& transfer, const std::optional<LocalBuffer>& buffer,
                     const IoResult& result) {
  if (!buffer) return completions_.push(transfer.completion(kConnectionLost));
  const LocalBuffer data = buffer->slice(0, result.bytes);  // the rest is someone else's old data
  const uint32_t checksum = transfer.checksummed ? fletcher32(data.bytes) : 0;
  counters().bytesStaged += result.bytes;
  scatter(*transfer.connection, data, transfer.remote);
  const bool lost = transfer.connection->isClosed();
  completions_.push(transfer.completion(lost ? kConnectionLost : result, checksum));
}

void FileReads::readSoonOrLater(const Transfer& transfer, Transfer::Mapped into,
                                Finished finished) {
  if (const auto result = readCached(transfer, into.parts)) {
    return finished(*result);
  }
  readLater(transfer, std::move(into), std::move(finished));
}

void FileReads::readLater(const Transfer& transfer, Transfer::Mapped into, Finished finished) {
  const auto result = std::make_shared<IoResult>(kWithdrawn);
  pool_.submit(
      transfer.file->readLane,
      [file = transfer.file, ranges = transfer.ranges, into = std::move(into), result] {
        const auto read = [&](Parts share, uint64_t at) { return file->read(share, at); };
        *result = ranges.transfer(into.parts, read).value_or(IoResult{EIO});
      },
      [finished = std::move(finished), result] { finished(*result); }, transfer.tag);
}

}  // namespace dafs
