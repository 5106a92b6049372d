#include "storage/file_writes.h"

#include "base/fletcher.h"

namespace dafs {
namespace {

// A longer write takes more time than handing it to the pool does.
constexpr size_t kMaxHurriedBytes = 64 * kKiB;

}  // namespace

bool FileWrites::tryAtOnce(const Transfer& transfer, Parts from) {
  File& file = *transfer.file;
  // It must not overtake an earlier write.
  if (transfer.appends || transfer.length > kMaxHurriedBytes || !transfer.ranges.list.empty() ||
      !file.writeLane || !pool_.isIdle(*file.writeLane)) {
    return false;
  }
  const std::optional<IoResult> result = file.writeCached(from, transfer.ranges.position);
  if (result) completions_.push(transfer.completion(*result));
  return result.has_value();
}

void FileWrites::writeInline(const Transfer& transfer, ConstBytes data) {
  const auto copy = std::make_shared<std::vector<std::byte>>(data.begin(), data.end());
  write(transfer, partsOf(*copy, copy));
}

void FileWrites::writeDirect(const Transfer& transfer) {
  Transfer::Mapped mapped;
  if (transfer.mapInto(mapped)) return write(transfer, std::move(mapped));
  withStaging(*transfer.connection, transfer.length,
              [this, transfer](const std::optional<LocalBuffer>& buffer) {
                if (!buffer) return completions_.push(transfer.completion(kConnectionLost));
                fetch(transfer, *buffer);
              });
}

void FileWrites::fetch(const Transfer& transfer, const LocalBuffer& buffer) {
  gather(*transfer.connection, buffer, transfer.remote, [this, transfer, buffer](bool whole) {
    if (!whole) return completions_.push(transfer.completion(kConnectionLost));
    if (transfer.checksummed && fletcher32(buffer.bytes) != transfer.checksum) {
      return completions_.push(transfer.completion({EBADMSG}));
    }
    LocalBuffer data = buffer;
    StagingPool::spillIfCrowded(data, true);
    write(transfer, partsOf(data.bytes, data.pages), data.lease);
  });
}

void FileWrites::write(const Transfer& transfer, Transfer::Mapped from,
                       std::shared_ptr<void> lease) {
  if (tryAtOnce(transfer, from.parts)) return;
  const auto result = std::make_shared<IoResult>(kWithdrawn);
  auto work = [file = transfer.file, from = std::move(from), ranges = transfer.ranges,
               appends = transfer.appends, result] {
    const auto write = [&](Parts share, uint64_t at) {
      return appends ? file->append(share) : file->write(share, at);
    };
    *result = ranges.transfer(from.parts, write).value_or(IoResult{EIO});
  };
  auto done = [this, transfer, result, lease = std::move(lease)] {
    completions_.push(transfer.completion(*result),
                      transfer.appends ? bytesOf(result->position) : ConstBytes{});
  };
  if (transfer.file->writeLane) {
    return pool_.submit(transfer.file->writeLane, std::move(work), std::move(done), transfer.tag);
  }
  work();
  done();
}

}  // namespace dafs
