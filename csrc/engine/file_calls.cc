#include "engine/file_calls.h"

#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "engine/command.h"
#include "storage/attributes.h"
#include "storage/entries.h"
#include "storage/file_ranges.h"
#include "storage/lending.h"
#include "storage/opening.h"
#include "storage/state_files.h"

namespace dafs {
namespace {

// Takes a call's arguments off the front of its payload.
class CallArguments {
 public:
  CallArguments(const FileTable& files, ConstBytes bytes) : files_(files), rest_(bytes) {}

  template <typename Plain>
  Plain next() {
    return load<Plain>(take(sizeof(Plain)).data());
  }

  std::string text() {
    const ConstBytes bytes = take(next<uint32_t>());
    return {static_cast<const char*>(static_cast<const void*>(bytes.data())), bytes.size()};
  }

  std::shared_ptr<DiskFile> file() { return files_.onDisk(next<uint32_t>()); }

  Location location() {
    Location location{file(), {}, next<uint32_t>(), next<Identity>(), account()};
    const std::string path = text();
    for (size_t start = 0; !path.empty() && start <= path.size();) {
      const size_t end = std::min(path.find('/', start), path.size());
      location.names.push_back(path.substr(start, end - start));
      start = end + 1;
    }
    require(location.anchorDepth <= location.names.size());
    return location;
  }

 private:
  std::shared_ptr<const Account> account() {
    const auto count = next<uint32_t>();
    if (count == 0) return nullptr;
    auto account = std::make_shared<Account>(Account{next<uid_t>(), next<gid_t>(), {}});
    for (uint32_t index = 2; index < count; index++) account->groups.push_back(next<gid_t>());
    return account;
  }

  ConstBytes take(size_t bytes) {
    require(bytes <= rest_.size());
    return std::exchange(rest_, rest_.subspan(bytes)).first(bytes);
  }

  const FileTable& files_;
  ConstBytes rest_;
};

// A call on what the location's last name leads to.
template <typename Action>
FileTable::Call atEnd(Action action) {
  return
      [action = std::move(action)](Walk& walk, const Location& /*location*/, PathResult& result) {
        walk.stepToEnd();
        action(walk, result);
      };
}

// A call that does its own walking.
template <typename Action>
FileTable::Call onEntry(Action action) {
  return [action = std::move(action)](Walk& walk, const Location& /*location*/,
                                      PathResult& result) { action(walk, result); };
}

void startOnFile(FileTable& files, uint32_t tag, FileCall call, CallArguments& in) {
  const std::shared_ptr<DiskFile> file = in.file();
  switch (call) {
    case FileCall::kSync:
      return files.run(tag, file->rootLane,
                       [file](PathResult& result) { result.error = file->sync(); });
    case FileCall::kSyncAll:
      return files.run(tag, file->rootLane, [file](PathResult& /*result*/) {
        check(syncfs(file->descriptor()), "syncfs");
      });
    case FileCall::kSyncData:
      return files.run(tag, file->rootLane, [file](PathResult& /*result*/) {
        check(fdatasync(file->descriptor()), "fdatasync");
      });
    case FileCall::kReserve: {
      const auto bytes = in.next<uint64_t>();
      const bool mayEmpty = in.next<uint32_t>() != 0;
      return files.run(tag, file->writeLane, [file, bytes, mayEmpty](PathResult& result) {
        result.add(reserveSpace(file->descriptor(), bytes, mayEmpty));
      });
    }
    case FileCall::kPresence:
      return files.run(tag, file->rootLane, [file, path = in.text()](PathResult& result) {
        result.add(presenceAt(file->descriptor(), path));
      });
    case FileCall::kClone:
      return files.run(tag, file->rootLane, [file, source = in.file()](PathResult& /*result*/) {
        check(ioctl(file->descriptor(), FICLONE, source->descriptor()), "FICLONE");
      });
    case FileCall::kOpenView:
      return files.run(tag, file->rootLane,
                       [file](PathResult& result) { result.file = openView(*file); });
    case FileCall::kAdvise: {
      const auto range = in.next<FileRange>();
      const auto advice = in.next<int>();
      FileView::Windows windows;  // the kernel drops no page that is mapped
      if (advice == POSIX_FADV_DONTNEED) windows = file->view->release();
      return files.run(
          tag, file->readLane,
          [file, range, advice, windows = std::move(windows)](PathResult& result) mutable {
            windows.clear();
            result.error = file->advise(range.position, range.length, advice);
          });
    }
    case FileCall::kFindData:
      return files.run(tag, file->writeLane,
                       [file, position = in.next<uint64_t>()](PathResult& result) {
                         result.add(findData(file->descriptor(), position));
                       });
    default:
      return files.run(tag, file->writeLane,
                       [file, request = in.next<ListRequest>()](PathResult& result) {
                         listEntries(*file, request, result);
                       });
  }
}

FileTable::Call changeFor(FileCall call, CallArguments& in) {
  switch (call) {
    case FileCall::kCreate: {
      const auto [mode, major, minor] = in.next<std::array<uint32_t, 3>>();
      return onEntry(
          [mode = mode, device = makedev(major, minor), target = in.text()](
              Walk& walk, PathResult& result) { createEntry(walk, mode, target, device, result); });
    }
    case FileCall::kRemove:
      return onEntry([removal = in.next<Removal>()](Walk& walk, PathResult& result) {
        removeEntry(walk, removal, result);
      });
    case FileCall::kRename:
    case FileCall::kExchange:
      return onEntry([source = in.location(), call](Walk& walk, PathResult& result) {
        renameEntry(walk, source, call == FileCall::kExchange, result);
      });
    case FileCall::kLink:
      return onEntry([source = in.location()](Walk& walk, PathResult& result) {
        linkEntry(walk, source, result);
      });
    case FileCall::kSetExtended: {
      const std::string name = in.text();
      return atEnd([name, value = in.text()](Walk& walk, PathResult& /*result*/) {
        setExtended(walk, name, value);
      });
    }
    case FileCall::kRemoveExtended:
      return atEnd(
          [name = in.text()](Walk& walk, PathResult& /*result*/) { removeExtended(walk, name); });
    default:
      throw Failure(EINVAL, "malformed command");
  }
}

void startOnLocation(FileTable& files, uint32_t tag, FileCall call, CallArguments& in) {
  Location at = in.location();
  switch (call) {
    case FileCall::kLookUp:
      return files.walkSoon(tag, std::move(at),
                            atEnd([](Walk& /*walk*/, PathResult& /*result*/) {}));
    case FileCall::kOpen: {
      const auto how = in.next<std::array<uint32_t, 2>>();
      const auto open = [how](Walk& walk, const Location& location, PathResult& result) {
        openFile(walk, location, how[0], how[1] & ALLPERMS, result);
      };
      const bool onlyReads = (how[0] & ~(kOpenRead | kOpenDirectory)) == 0;
      return onlyReads ? files.walkSoon(tag, std::move(at), open)
                       : files.walk(tag, std::move(at), open);
    }
    case FileCall::kSetAttributes: {
      const auto changes = in.next<AttributeChanges>();
      const auto lane = changes.changesSize != 0 ? at.base->writeLane : nullptr;
      const auto set = [changes](Walk& walk, PathResult& result) {
        setAttributes(walk, changes, result);
      };
      return files.walk(tag, std::move(at), atEnd(set), lane);
    }
    case FileCall::kAllocate: {
      const auto range = in.next<FileRange>();
      const auto lane = at.base->writeLane;
      const auto reserve = [range, keepsSize = in.next<uint32_t>() != 0](Walk& walk,
                                                                         PathResult& /*result*/) {
        allocate(walk, range.position, range.length, keepsSize);
      };
      return files.walk(tag, std::move(at), atEnd(reserve), lane);
    }
    case FileCall::kReadLink:
      return files.walk(tag, std::move(at), atEnd(readLink));
    case FileCall::kAccess:
      return files.walk(tag, std::move(at), atEnd(checkAccess));
    case FileCall::kFileSystem:
      return files.walk(tag, std::move(at), atEnd(describeFileSystem));
    case FileCall::kListExtended:
      return files.walk(tag, std::move(at), atEnd(listExtended));
    case FileCall::kGetExtended:
      return files.walk(tag, std::move(at),
                        atEnd([name = in.text()](Walk& walk, PathResult& result) {
                          getExtended(walk, name, result);
                        }));
    default:
      return files.walk(tag, std::move(at), changeFor(call, in));
  }
}

}  // namespace

void startFileCall(FileTable& files, uint32_t tag, FileCall call, ConstBytes arguments) {
  CallArguments in(files, arguments);
  switch (call) {
    case FileCall::kOpenRoot:
      return files.run(tag, [path = in.text()](PathResult& result) { result = openRoot(path); });
    case FileCall::kClose:
      return files.close(tag, in.next<uint32_t>());
    case FileCall::kOpenView:
    case FileCall::kSync:
    case FileCall::kSyncAll:
    case FileCall::kSyncData:
    case FileCall::kReserve:
    case FileCall::kPresence:
    case FileCall::kClone:
    case FileCall::kAdvise:
    case FileCall::kFindData:
    case FileCall::kList:
      return startOnFile(files, tag, call, in);
    default:
      return startOnLocation(files, tag, call, in);
  }
}

}  // namespace dafs
