// The two 40-byte headers (draft sections 6.1.2 and 6.1.3).
import { fletcher32 } from './checksum.js';
import { checksum, opaque, struct, u16, u32 } from './layout.js';

export const PROTOCOL_VERSION = 1;
export const REQUEST_MAGIC = 0x44414653; // "DAFS"
export const RESPONSE_MAGIC = 0x44414652; // "DAFR"
export const HEADER_BYTES = 40;

/** What both sides must accept before a session has agreed on sizes (section 3.2.6.3). */
export const FIRST_MESSAGE_BYTES = 4096;

export const requestHeader = struct({
  magic: u32,
  version: u32,
  desiredCredits: u16,
  chainFlags: u16,
  stream: u16,
  sequence: u16,
  analyzer: opaque(8),
  checksum,
  credential: u32,
  procedure: u32,
  length: u32,
});

export const responseHeader = struct({
  magic: u32,
  version: u32,
  targetCredits: u16,
  conditions: u16,
  stream: u16,
  sequence: u16,
  analyzer: opaque(8),
  checksum,
  status: u32,
  length: u32,
  reserved: u32,
});

const CHECKSUM_AT = requestHeader.offsets.checksum;

/** Zeroes the bytes up to the next multiple of 8, and returns the padded length. */
export function padMessage(view: DataView, at: number, length: number): number {
  let padded = length;
  while ((padded & 7) !== 0) view.setUint8(at + padded++, 0);
  return padded;
}

/** Fills in the checksum of a message whose checksum field is zero. */
export function sealMessage(view: DataView, at: number, length: number): void {
  view.setUint32(at + CHECKSUM_AT, fletcher32(view, at, at + length), true);
}

/** Checks a message's checksum, and leaves the field zeroed. */
export function verifyMessage(view: DataView, at: number, length: number): boolean {
  const stated = view.getUint32(at + CHECKSUM_AT, true);
  view.setUint32(at + CHECKSUM_AT, 0);
  return stated === fletcher32(view, at, at + length);
}
