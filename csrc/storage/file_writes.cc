#include "storage/file_writes.h"

#include "base/fletcher.h"

namespace dafs {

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
    write(transfer, partsOf(buffer.bytes, buffer.pages), buffer.lease);
  });
}

void FileWrites::write(const Transfer& transfer, Transfer::Mapped from,
                       std::shared_ptr<void> lease) {
  const std::shared_ptr<File>& file = transfer.file;
  const auto result = std::make_shared<IoResult>();
  pool_.submit(
      file->writeLane(),
      [file, from = std::move(from), position = transfer.position, result] {
        *result = file->write(from.parts, position);
      },
      [this, transfer, result, lease = std::move(lease)] {
        completions_.push(transfer.completion(*result));
      });
}

}  // namespace dafs
