// Where fields lie, against the draft's field order and alignment rules (section 6.1).
import t from 'tap';

import { fileAttributes } from '../../dist/protocol/attributes.js';
import { requestHeader, responseHeader } from '../../dist/protocol/header.js';
import * as data from '../../dist/protocol/procedures/data.js';
import * as files from '../../dist/protocol/procedures/files.js';
import * as session from '../../dist/protocol/procedures/session.js';
import * as types from '../../dist/protocol/types.js';
import { bytesOfListing, checkVector, decode, encode } from '../support/layouts.js';

const shapeOf = ({ offsets, size }) =>
  `${[...new Set(Object.values(offsets))].sort((a, b) => a - b).join(' ')} /${size}`.trim();

t.test('procedures have the numbers, classes, offsets and sizes of the draft', async (t) => {
  const asked = '0 4 8 12 16 20 24 28 32 36 40 48';
  const granted = '0 8 16 20 24 28 32 36 40 44 48';
  const expected = {
    CLIENT_AUTH: [100, 'special', '0 /16', '0 16 /20'],
    CLIENT_CONNECT: [101, 'special', `${asked} /56`, `${granted} /56`],
    CLIENT_CONNECT_AUTH: [102, 'special', `${asked} 56 /72`, `${granted} 52 68 /72`],
    DISCONNECT: [104, 'special', '/0', '/0'],
    CLOSE: [115, 'modifying', '0 64 /72', '/0'],
    COMMIT: [116, 'modifying', '0 64 72 /80', '0 /8'],
    GET_ROOT_HANDLE: [123, 'simple', '/0', '0 /64'],
    GETATTR_INLINE: [124, 'bulk', '0 64 /72', '0 /4'],
    GETATTR_DIRECT: [125, 'bulk', '0 64 72 /88', '0 /4'],
    LOOKUP: [130, 'simple', '0 64 /72', '0 64 /72'],
    NULL: [132, 'simple', '/0', '/0'],
    OPEN: [134, 'modifying', '0 8 88 112 116 120 124 128 136 /144', '0 64 72 96 100 104 /152'],
    READ_INLINE: [137, 'bulk', '0 64 72 80 84 /88', '0 4 /8'],
    READ_DIRECT: [138, 'bulk', '0 64 72 80 84 88 /96', '0 4 8 /12'],
    READLINK_INLINE: [141, 'bulk', '0 /64', '0 /4'],
    WRITE_INLINE: [149, 'modifying', '0 64 72 80 84 88 92 /96', '0 4 8 /16'],
    WRITE_DIRECT: [150, 'modifying', '0 64 72 80 84 88 92 96 /104', '0 4 8 /16'],
    GET_TRANSPORTS: [1000, 'special', '/0', '0 16 32 48 52 /56'],
    CLAIM_TRANSPORT: [1001, 'special', '0 /16', '0 /16'],
  };
  for (const [name, row] of Object.entries(expected)) {
    const found = { ...session, ...files, ...data }[name];
    const shapes = [found.arguments, found.result].map(shapeOf);
    t.strictSame([found.number, found.class, ...shapes], row, name);
  }
});

t.test('headers and basic types', async (t) => {
  t.equal(shapeOf(requestHeader), '0 4 8 10 12 14 16 24 28 32 36 /40');
  t.equal(shapeOf(responseHeader), '0 4 8 10 12 14 16 24 28 32 36 /40');
  t.equal(shapeOf(types.directBuffer), '0 8 12 /16');
  t.equal(shapeOf(types.changeInfo), '0 8 16 /24');
  t.equal(shapeOf(types.time), '0 8 /16');
  t.equal(shapeOf(types.setTime), '0 16 /24');
  t.equal(shapeOf(types.deviceNumber), '0 8 /16');
});

/** An attribute block by itself, as in the buffer of GETATTR_DIRECT. */
const block = {
  size: 0,
  read: (reader, at) => fileAttributes.read(reader, at),
  write: (writer, _at, _scope, value) => fileAttributes.write(writer, value),
};

t.test('an attribute block', async (t) => {
  const values = {
    hidden: true,
    type: 2,
    size: 0x0102n,
    modifyTime: { seconds: -2n, nanoseconds: 999_999_999 },
    acl: [{ type: 1, flags: 0x40, mask: 0x20000, who: 'x' }],
    owner: '1000',
  };
  const listing = `
    0000000000a20156 5601a20000000000  0 included: 2, 3, 5, 7, 9, 18, 22 and 24
    0000000000a20114 1401a20000000000  8 valid: all but 2 and 7
    00       =         16 ARCHIVE keeps its space
    01       =         17 HIDDEN
    00*2     =         18 padding
    00000002 02000000  20 OBJECT_TYPE
    00*4     =         24 NUM_LINKS keeps its space
    00*4     =         28 padding
    0000000000000102 0201000000000000 32 OBJECT_SIZE
    fffffffffffffffe feffffffffffffff 40 TIME_MODIFY, seconds
    3b9ac9ff ffc99a3b  48 nanoseconds
    00*4     =         52 padding
    00000040 40000000  56 ACL, at 64
    00000060 60000000  60 OWNER, at 96
    00000001 01000000  64 one entry, which needs no padding before it
    00000001 01000000  68 DENIED
    00000040 40000000  72 IDENTIFIER_GROUP
    00020000 00000200  76 READ_ACL
    00000018 18000000  80 who, at 24 from the start of the array
    00*4     =         84 padding
    00000001 01000000  88 one byte
    78000000 =         92 "x", and padding
    00000004 04000000  96 four bytes
    31303030 =        100 "1000"`;
  checkVector(t, 'attributes', block, { included: 0xa20156n, values }, listing);
});

t.test('attribute n is bit n - 1', async (t) => {
  const names = `hasNamedAttributes archive hidden system type mode links change size fileId
    spaceUsed accessTime setAccessTime backupTime createTime timeGranularity metadataTime
    modifyTime setModifyTime device handle acl mimeType owner group`.split(/\s+/);
  t.strictSame(
    names.map((name) => fileAttributes.bitmapOf([name])),
    Array.from({ length: 25 }, (_, index) => 1n << BigInt(index)),
  );
});

t.test('attributes beyond those of the draft are left aside', async (t) => {
  const listing = `
    8000000000000020 2000000000000080 included: 6 and 64
    8000000000000020 2000000000000080 valid
    000001ed ed010000 MODE
    ff*12    =        whatever 64 is`;
  for (const little of [false, true]) {
    t.strictSame(decode(block, bytesOfListing(listing, little), little).values, { mode: 0o755 });
  }
});

t.test('an offset must fit in a number', async (t) => {
  const at = (hex) => Buffer.concat([Buffer.alloc(72), Buffer.from(hex, 'hex'), Buffer.alloc(8)]);
  const read = (hex) => decode(data.READ_INLINE.arguments, at(hex), false);
  t.equal(read('001fffffffffffff').position, Number.MAX_SAFE_INTEGER);
  t.throws(() => read('0020000000000000'), /exceeds 2\^53/);
});

t.test('a message may fill its room, but not exceed it', async (t) => {
  const write = (target) => encode(files.READLINK_INLINE.result, { target }, true, 64);
  t.equal(write('x'.repeat(52)).length, 64);
  t.throws(() => write('x'.repeat(53)), /too long/);
});
