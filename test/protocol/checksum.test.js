import t from 'tap';

import { fletcher32 } from '../../dist/protocol/checksum.js';
import { padMessage, sealMessage, verifyMessage } from '../../dist/protocol/header.js';
import { checksumOf } from '../../dist/transport/memory.js';
import { seededBytes } from '../support/fixtures.js';
import { fletcher } from '../support/raw-codec.js';

const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

function onWire(number) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(number);
  return bytes.toString('hex');
}

const IMPLEMENTATIONS = {
  TypeScript: (bytes) => onWire(fletcher32(viewOf(bytes), 0, bytes.length)),
  native: (bytes) => onWire(checksumOf(bytes)),
  'weighted sums, little-endian': (bytes) => fletcher(bytes, true).toString('hex'),
  'weighted sums, big-endian': (bytes) => fletcher(bytes, false).toString('hex'),
};

// Data, then S2 and S1, worked out in big-endian from section 3.2.5.
const VECTORS = [
  ['', '00000101'], // the seeds
  ['00000000', '02020101'], // zeros count
  ['0102', '02030203'], // S1 = 0101 + 0102
  ['01020304', '070a0507'], // S1 = 0203 + 0304, S2 = 0203 + 0507
  ['03040102', '090c0507'], // order counts: S2 = 0405 + 0507
  ['010203', '07060503'], // the odd byte is the word 0300
  ['ffff', '01010101'], // S1 = 10100 - ffff
  ['fefe', 'ffffffff'], // a sum of exactly 65535 stays
  ['fefe0001', '00010001'], // and one more wraps to 1
];

for (const [name, checksum] of Object.entries(IMPLEMENTATIONS)) {
  t.test(`vectors: ${name}`, async (t) => {
    for (const [data, sum] of VECTORS) t.equal(checksum(Buffer.from(data, 'hex')), sum, data);
  });
}

t.test('all agree at any length and alignment, also where the sums grow fastest', async (t) => {
  // The native code works in rows of 32 bytes and blocks of 8192.
  const lengths = [...Array(100).keys(), 8191, 8192, 8193, 16384 + 33, 1024 * 1024];
  const size = 1024 * 1024 + 8;
  const sources = { random: seededBytes(size), ones: Buffer.alloc(size, 0xff) };
  sources.multiples = Buffer.alloc(size).fill(0xfe, 0, 2);
  for (const [name, source] of Object.entries(sources)) {
    const disagreements = lengths.filter((length) =>
      [0, 1, 6].some((start) => {
        const bytes = source.subarray(start, start + length);
        return new Set(Object.values(IMPLEMENTATIONS).map((sum) => sum(bytes))).size > 1;
      }),
    );
    t.strictSame(disagreements, [], name);
  }
});

t.test('a sealed message shows any one flipped bit', async (t) => {
  const memory = seededBytes(80).fill(0, 8 + 24, 8 + 28);
  const length = padMessage(viewOf(memory), 8, 59);
  t.equal(length, 64);
  t.strictSame(memory.subarray(8 + 59, 8 + 64), Buffer.alloc(5), 'the padding is zeroed');
  const expected = fletcher(memory.subarray(8, 72), false);
  sealMessage(viewOf(memory), 8, length);
  t.strictSame(memory.subarray(8 + 24, 8 + 28), expected);

  t.ok(verifyMessage(viewOf(Buffer.from(memory)), 8, length));
  const unnoticed = [...Array(8 * length).keys()].filter((bit) => {
    const damaged = Buffer.from(memory);
    damaged[8 + (bit >> 3)] ^= 1 << (bit & 7);
    return verifyMessage(viewOf(damaged), 8, length);
  });
  t.strictSame(unnoticed, []);
});
