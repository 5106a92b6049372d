// Made by scripts/layouts.js from the definitions in lib/. Do not edit.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

// clang-format off
namespace dafs::fuse {

enum class Operation : uint32_t {
  kInit = 1,
  kForget = 2,
  kInterrupt = 3,
  kLookup = 4,
  kGetattr = 5,
  kSetattr = 6,
  kReadlink = 7,
  kMknod = 8,
  kUnlink = 9,
  kRmdir = 10,
  kRename = 11,
  kLink = 12,
  kOpen = 13,
  kCreate = 14,
  kRead = 15,
  kWrite = 16,
  kFlush = 17,
  kRelease = 18,
  kFsync = 19,
  kLseek = 20,
  kOpendir = 21,
  kReaddir = 22,
  kReleasedir = 23,
  kFsyncdir = 24,
  kStatfs = 25,
  kAccess = 26,
  kSetxattr = 27,
  kGetxattr = 28,
  kListxattr = 29,
  kRemovexattr = 30,
  kGetlk = 31,
  kSetlk = 32,
  kIoctl = 33,
  kFallocate = 34,
};

enum class Answer : uint32_t {
  kStatus = 1,
  kWritten = 2,
  kNeededSize = 3,
  kPosition = 4,
  kData = 5,
  kControl = 6,
  kEntry = 7,
  kAttributes = 8,
  kOpened = 9,
  kCreated = 10,
  kListing = 11,
  kListingWithAttributes = 12,
  kLock = 13,
  kFileSystem = 14,
};

inline constexpr uint32_t kFillsCache = 1;
inline constexpr uint32_t kWritesBack = 2;
inline constexpr uint32_t kWithAttributes = 4;
inline constexpr uint32_t kReadLock = 8;
inline constexpr uint32_t kWriteLock = 16;
inline constexpr uint32_t kWaits = 32;
inline constexpr uint32_t kWholeFile = 64;
inline constexpr uint32_t kSetsMode = 128;
inline constexpr uint32_t kSetsUser = 256;
inline constexpr uint32_t kSetsGroup = 512;
inline constexpr uint32_t kSetsSize = 1024;
inline constexpr uint32_t kSetsAccessTime = 2048;
inline constexpr uint32_t kSetsModifyTime = 4096;
inline constexpr uint32_t kAccessedNow = 8192;
inline constexpr uint32_t kModifiedNow = 16384;

struct Request {
  uint32_t operation{};
  uint32_t id{};
  uint64_t node{};
  uint64_t handle{};
  uint64_t position{};
  uint64_t length{};
  uint32_t user{};
  uint32_t group{};
  uint32_t pid{};
  uint32_t flags{};
  uint32_t options{};
  uint32_t mode{};
  uint32_t major{};
  uint32_t minor{};
  uint64_t directory{};
  uint64_t lockOwner{};
  uint32_t newUser{};
  uint32_t newGroup{};
  int64_t accessSeconds{};
  int64_t modifySeconds{};
  uint32_t accessNs{};
  uint32_t modifyNs{};
};
static_assert(sizeof(Request) == 120 && offsetof(Request, modifyNs) == 116);

struct Entry {
  uint64_t node{};
  uint64_t inode{};
  uint64_t size{};
  uint64_t blocks{};
  int64_t accessSeconds{};
  int64_t modifySeconds{};
  int64_t changeSeconds{};
  uint32_t accessNs{};
  uint32_t modifyNs{};
  uint32_t changeNs{};
  uint32_t mode{};
  uint32_t links{};
  uint32_t user{};
  uint32_t group{};
  uint32_t major{};
  uint32_t minor{};
  uint32_t nameMs{};
  uint32_t attributesMs{};
  uint32_t nameBytes{};
  uint64_t handle{};
  uint32_t bypassesCache{};
  uint32_t keepsCache{};
};
static_assert(sizeof(Entry) == 120 && offsetof(Entry, keepsCache) == 116);

struct Lock {
  uint64_t position{};
  uint64_t length{};
  uint32_t options{};
  uint32_t pid{};
};
static_assert(sizeof(Lock) == 24 && offsetof(Lock, pid) == 20);

struct FileSystem {
  uint64_t blocks{};
  uint64_t freeBlocks{};
  uint64_t availableBlocks{};
  uint64_t files{};
  uint64_t freeFiles{};
  uint32_t blockBytes{};
  uint32_t nameBytes{};
};
static_assert(sizeof(FileSystem) == 48 && offsetof(FileSystem, nameBytes) == 44);

}  // namespace dafs::fuse
