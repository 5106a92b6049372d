// The records that TypeScript and the addon exchange through shared memory, in the host's byte
// order. They mirror csrc/engine/command.h and csrc/transport/completion_queue.h.

export const TRANSPORT_NUMBERS = { tcp: 0, shm: 1, rdma: 2 } as const;

export const Operation = {
  SEND: 1,
  RDMA_WRITE: 2,
  RDMA_READ: 3,
  READ_INLINE: 4,
  READ_DIRECT: 5,
  WRITE_INLINE: 6,
  WRITE_DIRECT: 7,
  FILE_CALL: 8,
  WITHDRAW: 9,
  PROMOTE: 10,
} as const;

/** Byte offsets in a command. Its payload follows, padded to a multiple of 8. */
export const Command = {
  OPERATION: 0,
  PAYLOAD_BYTES: 4,
  TAG: 8,
  CONNECTION: 12,
  FILE: 16,
  COUNT: 20,
  FLAGS: 24,
  ARGUMENT: 28,
  POSITION: 32,
  CHECKSUM: 40,
  SIZE: 48,
} as const;

export const CHECKSUMMED = 1;
export const APPENDS = 2;

export const CompletionKind = {
  MESSAGE: 1,
  DONE: 2,
  ESTABLISHED: 3,
  ACCEPTED: 4,
  CLOSED: 5,
  REFUSED: 6,
  DEVICE_EVENT: 7,
} as const;

/** Byte offsets in a completion. Its payload follows likewise. */
export const Completion = {
  KIND: 0,
  ID: 4,
  ERROR: 8,
  PAYLOAD_BYTES: 12,
  VALUE: 16,
  FLAGS: 20,
  CHECKSUM: 24,
  SIZE: 32,
} as const;

export const END_OF_FILE = 1;
export const UNKNOWN_USER = -1;
