#include "preload/mounts.h"

#include <fcntl.h>
#include <sys/vfs.h>

#include <charconv>
#include <optional>
#include <string_view>

#include "base/descriptor.h"
#include "preload/layouts.h"

namespace dafs::preload {
namespace {

constexpr long kFuseMagic = 0x65735546;

// Reads /proc/self/mountinfo a character at a time, since it must not allocate.
class MountSearch {
 public:
  explicit MountSearch(uint32_t minor) : minor_(minor) {}

  [[nodiscard]] bool hasFound() const { return hasFound_; }

  void take(char character) {
    if (character != ' ' && character != '\n') {
      if (length_ < word_.size()) word_[length_++] = character;
      return;
    }
    takeWord({word_.data(), std::exchange(length_, 0)});
    field_ = character == '\n' ? 0 : field_ + 1;
  }

 private:
  // The device is the third word of a line, and the type comes after a lone dash.
  void takeWord(std::string_view word) {
    if (field_ == 2) {
      uint32_t minor = 0;
      if (word.starts_with("0:")) std::from_chars(word.begin() + 2, word.end(), minor);
      isTheDevice_ = minor == minor_;
    }
    if (followsDash_ && isTheDevice_ && word.starts_with("fuse.")) {
      hasFound_ |= word.substr(5) == kFileSystemSubtype;
    }
    followsDash_ = word == "-";
  }

  uint32_t minor_;
  std::array<char, 32> word_{};
  size_t length_ = 0;
  size_t field_ = 0;
  bool isTheDevice_ = false;
  bool followsDash_ = false;
  bool hasFound_ = false;
};

// Undefined if it cannot be told now.
std::optional<bool> isOurDevice(int fd, uint32_t minor) {
  struct statfs fileSystem {};
  if (fstatfs(fd, &fileSystem) == 0 && fileSystem.f_type != kFuseMagic) return false;
  const Descriptor table(open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC));
  if (!table) return std::nullopt;
  MountSearch search(minor);
  std::array<char, 512> text{};
  // If a read fails, the device counts as another's, and its calls go through the kernel.
  for (ssize_t count = 0; (count = read(table.get(), text.data(), text.size())) > 0;) {
    for (const char each : std::span(text).first(static_cast<size_t>(count))) search.take(each);
  }
  return search.hasFound();
}

}  // namespace

bool isOnMount(Process& process, int fd, const struct statx& status) {
  if (!S_ISREG(status.stx_mode) || status.stx_dev_major != 0) return false;
  // Twice the minor number, which is never 0, plus 1 if the device is ours.
  std::atomic<uint64_t>& known = process.devices[status.stx_dev_minor % process.devices.size()];
  const uint64_t seen = known.load(std::memory_order_relaxed);
  if (seen / 2 == status.stx_dev_minor) return seen % 2 == 1;
  const std::optional<bool> isOurs = isOurDevice(fd, status.stx_dev_minor);
  if (isOurs) known = uint64_t{status.stx_dev_minor} * 2 + (*isOurs ? 1 : 0);
  return isOurs.value_or(false);
}

}  // namespace dafs::preload
