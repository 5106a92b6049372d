// What every provider can carry. csrc/transport/limits.h has the same numbers.

export const MAX_MESSAGE_BYTES = 8192;
