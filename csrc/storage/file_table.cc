#include "storage/file_table.h"

namespace dafs {
namespace {

constexpr uint32_t kMaxFileNumber = (1U << 30) - 1;

}  // namespace

const std::shared_ptr<File>& FileTable::at(uint32_t file) const {
  const auto found = files_.find(file);
  if (found == files_.end()) throw Failure(EBADF, "no such open file");
  return found->second;
}

uint32_t FileTable::add(std::shared_ptr<File> file) {
  do {
    lastFile_ = lastFile_ % kMaxFileNumber + 1;
  } while (files_.contains(lastFile_));
  files_.emplace(lastFile_, std::move(file));
  return lastFile_;
}

void FileTable::run(uint32_t tag, std::function<PathResult()> call) {
  const auto result = std::make_shared<PathResult>();
  pool_.submit(
      nullptr, [call = std::move(call), result] { *result = call(); },
      [this, tag, result] {
        std::vector<std::byte> payload;
        if (result->status) {
          payload.resize(sizeof(FileStatus) + result->linkTarget.size());
          copyBytes(payload.data(), bytesOf(*result->status));
          copyBytes(payload.data() + sizeof(FileStatus), bytesOfText(result->linkTarget));
        }
        completions_.push({.id = tag,
                           .error = result->error,
                           .value = static_cast<uint32_t>(result->depth),
                           .flags = result->file ? add(std::move(result->file)) : 0},
                          payload);
      });
}

void FileTable::sync(uint32_t tag, uint32_t file) {
  const auto error = std::make_shared<int>();
  pool_.submit(
      nullptr, [open = at(file), error] { *error = open->sync(); },
      [this, tag, error] { completions_.push({.id = tag, .error = *error}); });
}

void FileTable::close(uint32_t tag, uint32_t file) {
  std::shared_ptr<File> open = at(file);
  files_.erase(file);
  // If a call still uses the descriptor, it closes when that call lets go.
  const bool isLastUse = open.use_count() == 1;
  const auto error = std::make_shared<int>();
  pool_.submit(
      nullptr,
      [open = std::move(open), isLastUse, error] { *error = isLastUse ? open->close() : 0; },
      [this, tag, error] { completions_.push({.id = tag, .error = *error}); });
}

}  // namespace dafs
