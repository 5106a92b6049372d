// The product's layouts, as functions between values and bytes.
import { readSection, writeSection } from '../../dist/protocol/procedure.js';
import { Reader, wireMemory, Writer } from '../../dist/protocol/wire.js';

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
