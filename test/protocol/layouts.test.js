// Where fields lie, against the draft's field order and alignment rules (section 6.1).
import t from 'tap';

import { fileAttributes, fileSystemAttributes } from '../../dist/protocol/attributes.js';
import { requestHeader, responseHeader } from '../../dist/protocol/header.js';
import * as batch from '../../dist/protocol/procedures/batch.js';
import { directoryEntry } from '../../dist/protocol/procedures/directories.js';
import * as types from '../../dist/protocol/types.js';
import {
  alone,
  bytesOfListing,
  checkVector,
  decode,
  encode,
  procedures,
} from '../support/layouts.js';

const shapeOf = ({ offsets, size }) =>
  `${[...new Set(Object.values(offsets))].sort((a, b) => a - b).join(' ')} /${size}`.trim();

t.test('procedures have the numbers, classes, offsets and sizes of the draft', async (t) => {
  const asked = '0 4 8 12 16 20 24 28 32 36 40 48';
  const granted = '0 8 16 20 24 28 32 36 40 44 48';
  const conflict = '0 8 12 16 24 32 /40'; // the draft has a pad at 12
  const expected = {
    CLIENT_AUTH: [100, 'special', '0 /16', '0 16 /20'],
    CLIENT_CONNECT: [101, 'special', `${asked} /56`, `${granted} /56`],
    CLIENT_CONNECT_AUTH: [102, 'special', `${asked} 56 /72`, `${granted} 52 68 /72`],
    CONNECT_BIND: [103, 'special', '0 8 12 16 20 24 /40', '0 4 8 12 28 /32'],
    DISCONNECT: [104, 'special', '/0', '/0'],
    REGISTER_CRED: [105, 'special', '0 /16', '0 /4'],
    RELEASE_CRED: [106, 'special', '0 /4', '/0'],
    SECINFO: [108, 'special', '/0', '0 /4'],
    SERVER_AUTH: [109, 'special', '0 /4', '0 4 /8'],
    CHECK_RESPONSE: [110, 'simple', '0 8 10 12 /16', '/0'],
    FETCH_RESPONSE: [111, 'simple', '0 8 10 12 /16', '/0'],
    DISCARD_RESPONSES: [112, 'special', '0 /8', '/0'],
    ACCESS: [113, 'simple', '0 64 /72', '0 4 /8'],
    CACHE_HINT: [114, 'simple', '0 64 72 76 80 /88', '/0'],
    CLOSE: [115, 'modifying', '0 64 /72', '/0'],
    COMMIT: [116, 'modifying', '0 64 72 /80', '0 /8'],
    CREATE: [117, 'modifying', '0 64 68 88 /96', '0 64 /88'],
    DELEGPURGE: [118, 'modifying', '/0', '/0'],
    DELEGRETURN: [119, 'modifying', '0 /8', '/0'],
    GET_FSATTR: [122, 'bulk', '0 64 /72', '0 /4'],
    GET_ROOT_HANDLE: [123, 'simple', '/0', '0 /64'],
    GETATTR_INLINE: [124, 'bulk', '0 64 /72', '0 /4'],
    GETATTR_DIRECT: [125, 'bulk', '0 64 72 /88', '0 /4'],
    LINK: [126, 'modifying', '0 64 128 /136', '0 /24'],
    LOCK: [127, 'locking', '0 64 68 72 80 88 /96', conflict],
    LOCKT: [128, 'locking', '0 64 68 72 80 /88', conflict],
    LOCKU: [129, 'locking', '0 64 72 80 88 /96', '/0'],
    LOOKUP: [130, 'simple', '0 64 /72', '0 64 /72'],
    LOOKUPP: [131, 'simple', '0 /64', '0 /64'],
    NULL: [132, 'simple', '/0', '/0'],
    NVERIFY: [133, 'simple', '0 64 /72', '/0'],
    OPEN: [134, 'modifying', '0 8 88 112 116 120 124 128 136 /144', '0 64 72 96 100 104 /152'],
    OPEN_DOWNGRADE: [135, 'locking', '0 64 72 76 80 88 /96', '/0'],
    OPENATTR: [136, 'simple', '0 /64', '0 /64'],
    READ_INLINE: [137, 'bulk', '0 64 72 80 84 /88', '0 4 /8'],
    READ_DIRECT: [138, 'bulk', '0 64 72 80 84 88 /96', '0 4 8 /12'],
    READDIR_INLINE: [139, 'bulk', '0 64 72 80 84 88 /96', '0 8 12 /16'],
    READDIR_DIRECT: [140, 'bulk', '0 64 72 80 84 88 96 /104', '0 8 12 /16'],
    READLINK_INLINE: [141, 'bulk', '0 /64', '0 /4'],
    READLINK_DIRECT: [142, 'bulk', '0 64 /80', '0 /4'],
    REMOVE: [143, 'modifying', '0 64 68 /72', '0 /24'],
    RENAME: [144, 'modifying', '0 64 128 132 /136', '0 24 /48'],
    SETATTR_INLINE: [145, 'modifying', '0 64 72 /80', '0 /8'],
    SETATTR_DIRECT: [146, 'modifying', '0 64 72 80 /96', '0 /8'],
    VERIFY: [147, 'simple', '0 64 /72', '/0'],
    BATCH_SUBMIT: [148, 'modifying', '0 4 8 12 /16', '0 /4'],
    WRITE_INLINE: [149, 'modifying', '0 64 72 80 84 88 92 /96', '0 4 8 /16'],
    WRITE_DIRECT: [150, 'modifying', '0 64 72 80 84 88 92 96 /104', '0 4 8 /16'],
    BC_NULL: [152, 'simple', '/0', '/0'],
    BC_BATCH_COMPLETION: [155, 'simple', '0 /4', '/0'],
    APPEND_INLINE: [156, 'modifying', '0 64 72 76 80 84 /88', '0 8 16 /24'],
    APPEND_DIRECT: [157, 'modifying', '0 64 72 76 80 84 88 /104', '0 8 16 /24'],
    GET_FENCING_LIST: [158, 'special', '0 /64', '0 /4'],
    SET_FENCING_LIST: [159, 'special', '0 64 68 72 76 /80', '/0'],
    HURRY_UP: [160, 'modifying', '0 /8', '/0'],
    GET_TRANSPORTS: [1000, 'special', '/0', '0 16 32 48 52 /56'],
    CLAIM_TRANSPORT: [1001, 'special', '0 /16', '0 /16'],
    PROBE_PATH: [1023, 'special', '0 /4', '0 /4'],
    CANCEL: [1002, 'modifying', '0 /8', '/0'],
    STAT: [1004, 'bulk', '0 64 /72', '0 8 16 24 32 40 48 52 56 60 64 68 72 76 80 84 88 92 96 /104'],
    FIND_DATA: [1003, 'simple', '0 64 72 /80', '0 8 /16'],
    AWAIT_TURN: [1005, 'simple', '/0', '0 4 /8'],
    RECLAIM_COMPLETE: [1006, 'simple', '/0', '0 4 8 16 /24'],
    RECALL_HANDLE: [1007, 'simple', '0 64 /72', '0 /8'],
    LIST_LOCKS: [1008, 'bulk', '0 64 /72', '0 4 /8'],
    CHANGE_FENCING_LIST: [1009, 'special', '0 64 68 72 /80', '/0'],
    INVITE_SIDE: [1010, 'special', '/0', '0 16 /32'],
    JOIN_SIDE: [1011, 'special', '0 /16', '0 16 20 /24'],
    END_SIDE: [1012, 'special', '0 /16', '/0'],
    GRANT_PASS: [1013, 'simple', '0 64 72 /80', '0 8 /16'],
    REVOKE_PASS: [1014, 'simple', '0 /8', '/0'],
    ALLOCATE: [1016, 'modifying', '0 64 72 80 88 /96', '/0'],
    COUNT_SIDES: [1015, 'simple', '/0', '0 8 16 24 /32'],
    LOCATE: [1017, 'simple', '0 8 /16', '0 64 72 76 80 84 88 92 /96'],
    FIND_FILESET: [1018, 'simple', '0 /4', '0 4 8 12 16 /20'],
    FOLLOW_HANDLE: [1019, 'simple', '0 64 80 /88', '0 64 /72'],
    JOIN_CELL: [1020, 'special', '0 4 8 /12', '/0'],
    GET_ACTIVITY: [1022, 'special', '0 16 /24', '0 /4'],
    CELL_CALL: [1021, 'special', '0 16 20 /24', '0 4 /8'],
  };
  t.strictSame(Object.keys(procedures).sort(), Object.keys(expected).sort(), 'none is left out');
  for (const [name, row] of Object.entries(expected)) {
    const found = procedures[name];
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
  t.equal(shapeOf(directoryEntry), '0 8 12 /16');
  t.equal(shapeOf(batch.batchRange), '0 8 12 /16');
  t.equal(shapeOf(batch.batchRequest), '0 64 72 80 84 88 92 /96');
  t.equal(shapeOf(batch.batchCompletion), '0 8 12 16 20 /24');
});

const block = alone(fileAttributes);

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

t.test('a block of file system attributes', async (t) => {
  const values = {
    hasSymlinks: true,
    leaseSeconds: 90,
    handle: '\xa1'.repeat(16),
    failoverLocations: [{ root: [], locations: [{ server: 's', path: ['p'] }] }],
    maxAppendBytes: 0x10000n,
    handleExpiry: 3,
  };
  const listing = `
    00000002b0000202 020200b002000000  0 included: 2, 10, 29, 30, 32 and 34
    00000002b0000202 020200b002000000  8 valid
    01000000 =         16 SYMLINK_SUPPORT, and padding
    0000005a 5a000000  20 LEASE_TIME
    a1*16    =         24 FSHANDLE
    00000040 40000000  40 FAILOVER_LOCATIONS, at 64
    00*4     =         44 padding
    0000000000010000 0000010000000000 48 MAX_APPEND
    00000003 03000000  56 FH_EXPIRE_TYPE
    00*4     =         60 padding
    00000001 01000000  64 one fs_locations
    00000010 10000000  68 fs_root, at 64 + 16
    00000018 18000000  72 locations, at 64 + 24
    00*4     =         76 padding
    00*8     =         80 no components, and padding
    00000001 01000000  88 one fs_location
    00000010 10000000  92 server, at 88 + 16
    00000018 18000000  96 root_path, at 88 + 24
    00*4     =        100 padding
    00000001 01000000 104 one byte
    73000000 =        108 "s", and padding
    00000001 01000000 112 one component
    00*4     =        116 padding
    00000001 01000000 120 one byte
    70       =        124 "p"`;
  const value = { included: 0x2_b000_0202n, values };
  checkVector(t, 'file system', alone(fileSystemAttributes), value, listing);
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
  const read = (hex) => decode(procedures.READ_INLINE.arguments, at(hex), false);
  t.equal(read('001fffffffffffff').position, Number.MAX_SAFE_INTEGER);
  t.throws(() => read('0020000000000000'), /exceeds 2\^53/);
});

t.test('a message may fill its room, but not exceed it', async (t) => {
  const write = (target) => encode(procedures.READLINK_INLINE.result, { target }, true, 64);
  t.equal(write('x'.repeat(52)).length, 64);
  t.throws(() => write('x'.repeat(53)), /too long/);
});
