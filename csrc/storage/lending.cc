#include "storage/lending.h"

#include <sys/syscall.h>

#include <algorithm>

namespace dafs {
namespace {

// Whoever has a descriptor can open its file again through /proc, with the permissions of its own
// user. On a mount of just that file, which is read-only, that gives no more than reading.
// Empty without CAP_SYS_ADMIN, or before Linux 5.12.
Descriptor readOnlyMountOf(int file) {
  constexpr long kOpenTree = 428;  // the same on every architecture that Node runs on
  constexpr long kMountSetAttributes = 442;
  constexpr int kClone = 1;
  if (geteuid() != 0) return {};
  Descriptor mount(
      static_cast<int>(syscall(kOpenTree, file, "", kClone | O_CLOEXEC | AT_EMPTY_PATH)));
  const std::array<uint64_t, 4> readOnly{1, 0, 0, 0};  // struct mount_attr
  const bool isReadOnly = mount && syscall(kMountSetAttributes, mount.get(), "", AT_EMPTY_PATH,
                                           readOnly.data(), sizeof readOnly) == 0;
  return isReadOnly ? std::move(mount) : Descriptor{};
}

std::optional<IoResult> readCachedInto(Bytes into, File& file, uint64_t position) {
  const iovec part{into.data(), into.size()};
  return file.readCached({&part, 1}, position);
}

}  // namespace

std::shared_ptr<DiskFile> openView(const DiskFile& file) {
  if (file.locality() == Locality::kRemote) throw Failure(ENOTSUP, "its reads may always wait");
  const Descriptor mount = readOnlyMountOf(file.descriptor());
  const std::string path =
      "/proc/self/fd/" + std::to_string(mount ? mount.get() : file.descriptor());
  Descriptor view(check(open(path.c_str(), O_RDONLY | O_CLOEXEC), "open"));
  return std::make_shared<DiskFile>(std::move(view), file.identity(), file.locality(), false,
                                    file.rootLane);
}

std::shared_ptr<DiskFile> adoptView(Descriptor received) {
  const Locality locality = localityOf(received.get());
  if (locality == Locality::kRemote) throw Failure(EPROTO, "the view is of no local file");
  const FileStatus status = statusOf(received.get());
  if (!S_ISREG(status.attributes.stx_mode)) throw Failure(EPROTO, "the view is of no file");
  return std::make_shared<DiskFile>(std::move(received), status.identity, locality, false, nullptr);
}

std::optional<IoResult> readView(Views& views, uint32_t key, uint32_t token, File& file,
                                 uint64_t position, Bytes into) {
  if (!views.stands(key, token)) return std::nullopt;
  const std::optional<IoResult> result = readCachedInto(into, file, position);
  return result && views.stands(key, token) ? result : std::nullopt;
}

std::optional<RemoteBuffer> lendCopy(Copies& copies, File& file, uint64_t position, size_t length) {
  auto pages = std::make_shared<Mapping>(length);
  const size_t bytes = readCachedInto(pages->bytes(), file, position).value_or(IoResult{}).bytes;
  if (bytes == 0) return std::nullopt;
  if (bytes < length) {
    auto fewer = std::make_shared<Mapping>(bytes);
    copyBytes(fewer->bytes().data(), pages->bytes().first(bytes));
    pages = std::move(fewer);
  }
  return copies.lend(std::move(pages));
}

bool copyHolds(ConstBytes copy, File& file, uint64_t position) {
  std::vector<std::byte> now(copy.size());
  const std::optional<IoResult> result = readCachedInto(now, file, position);
  return !copy.empty() && result && result->bytes == copy.size() &&
         std::memcmp(now.data(), copy.data(), copy.size()) == 0;
}

}  // namespace dafs
