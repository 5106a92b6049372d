/**
 * Bytes held in a string, one in each character. Names and handles are bytes, and in this form
 * they can be compared, split and used as keys.
 */
export type ByteString = string;

const NOT_ASCII = /[^\0-\x7f]/;

export function toByteString(value: string | Uint8Array): ByteString {
  if (typeof value === 'string' && !NOT_ASCII.test(value)) return value;
  return Buffer.from(value).toString('latin1');
}

export function toBuffer(bytes: ByteString): Buffer {
  return Buffer.from(bytes, 'latin1');
}

/** Reads the bytes as UTF-8, for showing to a person. */
export function toText(bytes: ByteString): string {
  return NOT_ASCII.test(bytes) ? toBuffer(bytes).toString() : bytes;
}
