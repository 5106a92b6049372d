// The product's layouts, as functions between values and bytes.
import { readdirSync } from 'node:fs';

import { readSection, writeSection } from '../../dist/protocol/procedure.js';
import { Reader, wireMemory, Writer } from '../../dist/protocol/wire.js';

const DIRECTORY = new URL('../../dist/protocol/procedures/', import.meta.url);
const modules = await Promise.all(
  readdirSync(DIRECTORY)
    .filter((name) => name.endsWith('.js'))
    .map((name) => import(new URL(name, DIRECTORY))),
);

/** Every procedure that there is, by name. */
export const procedures = Object.fromEntries(
  modules.flatMap((module) => Object.entries(module)).filter(([, value]) => value.result),
);

/** A heap value by itself, as in a direct buffer. */
export const alone = (layout) => ({
  size: 0,
  read: (reader, at) => layout.read(reader, at),
  write: (writer, _at, _scope, value) => layout.write(writer, value),
});

const scratch = wireMemory(Buffer.alloc(256 * 1024));

/** Writes behind a header and over old bytes, as happens in a connection's memory. */
export function encode(section, value, little, maxBytes = scratch.bytes.length - 40) {
  scratch.bytes.fill(0xee, 0, 8192);
  const writer = new Writer(scratch, 40, 40 + maxBytes, little);
  writeSection(writer, section, value);
  return Buffer.from(scratch.bytes.subarray(40, writer.end));
}

/** Reads between other bytes, so that only the reader's own checks can stop it at the end. */
export function decode(section, bytes, little) {
  const memory = wireMemory(Buffer.concat([Buffer.alloc(40, 0xee), bytes, Buffer.alloc(256)]));
  return readSection(new Reader(memory, 40 + bytes.length, little), section, 40);
}

/**
 * Checks both directions in both byte orders. Each line of `listing` has a field's big-endian hex,
 * its little-endian hex or '=' if that is the same, and a comment. 'ab*3' stands for 'ababab'.
 */
export function checkVector(t, name, section, value, listing) {
  for (const little of [false, true]) {
    const bytes = bytesOfListing(listing, little);
    const label = `${name}, ${little ? 'little' : 'big'}-endian`;
    t.equal(encode(section, value, little).toString('hex'), bytes.toString('hex'), `${label}: out`);
    t.strictSame(decode(section, bytes, little), value, `${label}: in`);
  }
}

export function bytesOfListing(listing, little) {
  const fields = listing
    .trim()
    .split('\n')
    .map((line) => {
      const [bigHex, littleHex] = line.trim().split(/\s+/);
      const [hex, times = 1] = (little && littleHex !== '=' ? littleHex : bigHex).split('*');
      return hex.repeat(times);
    });
  return Buffer.from(fields.join(''), 'hex');
}

// Values that recur in vectors, each with its listing.
export const file = '\xa1'.repeat(16) + '\xb2'.repeat(48);
export const FILE = `a1*16 = file system handle
                     b2*48 = the rest of the file handle`;
export const id = '\x01\x02\x03\x04\x05\x06\x07\x08';
export const ID = '0102030405060708 =';
/** The number that stands for the checksum bytes c1 c2 c3 c4. */
export const checksum = 0xc4c3c2c1;
export const buffer = { address: 0x7f01_0203_0400, length: 0x1000, key: 0x0a0b0c0d };
export const BUFFER = `00007f0102030400 00040302017f0000 buffer_address
                       00001000 00100000 buffer_byte_count
                       0a0b0c0d 0d0c0b0a buffer_handle`;
