// Made by scripts/layouts.js from the definitions in lib/. Do not edit.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

// clang-format off
namespace dafs::preload {

inline constexpr uint32_t kProtocolVersion = 1;
inline constexpr uint32_t kRequestMagic = 1145128531;
inline constexpr uint32_t kResponseMagic = 1145128530;
inline constexpr uint32_t kArrayHeaderBytes = 8;

inline constexpr uint32_t kStatusOk = 0;

inline constexpr uint32_t kUnstable = 0;
inline constexpr uint32_t kErrandCommand = 3236971521;
inline constexpr const char* kFileSystemSubtype = "dafs";

enum class Procedure : uint32_t {
  kJoinSide = 1011,
  kReadDirect = 138,
  kWriteDirect = 150,
  kWriteInline = 149,
};

struct RequestHeader {
  uint32_t magic{};
  uint32_t version{};
  uint16_t desiredCredits{};
  uint16_t chainFlags{};
  uint16_t stream{};
  uint16_t sequence{};
  uint64_t analyzer{};
  uint32_t checksum{};
  uint32_t credential{};
  uint32_t procedure{};
  uint32_t length{};
};
static_assert(sizeof(RequestHeader) == 40 && offsetof(RequestHeader, length) == 36);

struct ResponseHeader {
  uint32_t magic{};
  uint32_t version{};
  uint16_t targetCredits{};
  uint16_t conditions{};
  uint16_t stream{};
  uint16_t sequence{};
  uint64_t analyzer{};
  uint32_t checksum{};
  uint32_t status{};
  uint32_t length{};
  uint32_t reserved{};
};
static_assert(sizeof(ResponseHeader) == 40 && offsetof(ResponseHeader, reserved) == 36);

struct DirectBuffer {
  uint64_t address{};
  uint32_t length{};
  uint32_t key{};
};
static_assert(sizeof(DirectBuffer) == 16 && offsetof(DirectBuffer, key) == 12);

struct JoinSideArguments {
  std::array<uint64_t, 2> token{};
};
static_assert(sizeof(JoinSideArguments) == 16 && offsetof(JoinSideArguments, token) == 0);

struct JoinSideResult {
  std::array<uint64_t, 2> proof{};
  uint32_t messageBytes{};
  uint32_t transferBytes{};
};
static_assert(sizeof(JoinSideResult) == 24 && offsetof(JoinSideResult, transferBytes) == 20);

struct ReadDirectArguments {
  std::array<uint64_t, 8> file{};
  uint64_t stateId{};
  uint64_t position{};
  uint32_t length{};
  uint32_t hint{};
  uint32_t buffers{};
};
static_assert(sizeof(ReadDirectArguments) == 96 && offsetof(ReadDirectArguments, buffers) == 88);

struct ReadDirectResult {
  uint32_t endOfFile{};
  uint32_t length{};
  uint32_t checksum{};
};
static_assert(sizeof(ReadDirectResult) == 12 && offsetof(ReadDirectResult, checksum) == 8);

struct WriteDirectArguments {
  std::array<uint64_t, 8> file{};
  uint64_t stateId{};
  uint64_t position{};
  uint32_t length{};
  uint32_t stability{};
  uint32_t hint{};
  uint32_t checksum{};
  uint32_t buffers{};
};
static_assert(sizeof(WriteDirectArguments) == 104 && offsetof(WriteDirectArguments, buffers) == 96);

struct WriteDirectResult {
  uint32_t length{};
  uint32_t stability{};
  uint64_t verifier{};
};
static_assert(sizeof(WriteDirectResult) == 16 && offsetof(WriteDirectResult, verifier) == 8);

struct WriteInlineArguments {
  std::array<uint64_t, 8> file{};
  uint64_t stateId{};
  uint64_t position{};
  uint32_t length{};
  uint32_t stability{};
  uint32_t padded{};
  uint32_t hint{};
};
static_assert(sizeof(WriteInlineArguments) == 96 && offsetof(WriteInlineArguments, hint) == 92);

struct WriteInlineResult {
  uint32_t length{};
  uint32_t stability{};
  uint64_t verifier{};
};
static_assert(sizeof(WriteInlineResult) == 16 && offsetof(WriteInlineResult, verifier) == 8);

enum class ErrandKind : uint32_t {
  kReadPass = 1,
  kWritePass = 2,
  kInvitation = 3,
  kDismissal = 4,
};

struct Errand {
  uint32_t kind{};
  uint32_t transport{};
  uint64_t route{};
  std::array<uint64_t, 8> file{};
  uint64_t pass{};
  std::array<uint64_t, 2> token{};
  std::array<uint64_t, 2> proof{};
  uint32_t port{};
  std::array<uint64_t, 14> address{};
};
static_assert(sizeof(Errand) == 240 && offsetof(Errand, address) == 128);

}  // namespace dafs::preload
