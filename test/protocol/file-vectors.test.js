// As vectors.test.js, for directories, attributes, appends and batches.
import t from 'tap';

import {
  buffer,
  BUFFER,
  checksum,
  checkVector,
  file,
  FILE,
  id,
  ID,
  procedures,
} from '../support/layouts.js';

/** `name` is such as 'LINK.arguments', with any remark after a space. */
function vector(name, value, listing) {
  const [procedure, section] = name.split(/[. ]/);
  t.test(name, async (t) => checkVector(t, name, procedures[procedure][section], value, listing));
}

const source = '\xc3'.repeat(64);
const none = { included: 0n, values: {} };
const changeInfo = { before: 0x0102n, after: 0x0304n, atomic: true };
const CHANGE_INFO = `0000000000000102 0201000000000000 before
                     0000000000000304 0403000000000000 after
                     00000001 01000000 atomic
                     00*4     =        pad`;

// prettier-ignore
{
vector('CREATE.arguments of a link',
  { file, name: 'l', object: { type: 'symlink', target: 'to' }, attributes: none }, `
  ${FILE}
  00000060 60000000  64 component, at 96
  00000005 05000000  68 TYPE_LNK
  00000068 68000000  72 linkdata, at 104
  00*12    =         76 the rest of the union
  00000070 70000000  88 attr, at 112
  00*4     =         92 padding
  00000001 01000000  96 one byte
  6c000000 =        100 "l", and padding
  00000002 02000000 104 two bytes
  746f0000 =        108 "to", and padding
  00*16    =        112 two empty bitmaps`);

vector('CREATE.arguments of a device',
  { file, name: 'c', object: { type: 'characterDevice', major: 1n, minor: 3n }, attributes: none }, `
  ${FILE}
  00000060 60000000  64 component, at 96
  00000004 04000000  68 TYPE_CHR
  0000000000000001 0100000000000000 72 specdata1
  0000000000000003 0300000000000000 80 specdata2
  00000068 68000000  88 attr, at 104
  00*4     =         92 padding
  00000001 01000000  96 one byte
  63000000 =        100 "c", and padding
  00*16    =        104 two empty bitmaps`);

vector('CREATE.result', { file, changeInfo }, `
  ${FILE}
  ${CHANGE_INFO}`);

vector('REMOVE.arguments', { file, name: 'old', mode: 1 }, `
  ${FILE}
  00000048 48000000 64 target, at 72
  00000001 01000000 68 CHECK_OPEN
  00000003 03000000 72 three bytes
  6f6c64   =        76 "old"`);

vector('RENAME.arguments', { source, file, oldName: 'old', name: 'new' }, `
  c3*64    =          0 sourcedir
  ${FILE}
  00000088 88000000 128 oldname, at 136
  00000090 90000000 132 newname, at 144
  00000003 03000000 136 three bytes
  6f6c6400 =        140 "old", and padding
  00000003 03000000 144 three bytes
  6e6577   =        148 "new"`);

vector('RENAME.result', { source: changeInfo, target: { before: 0n, after: 0n, atomic: false } }, `
  ${CHANGE_INFO}
  00*24 = 24 target`);

vector('LINK.arguments', { source, file, name: 'new' }, `
  c3*64    =          0 source_object
  ${FILE}
  00000088 88000000 128 newname, at 136
  00*4     =        132 padding
  00000003 03000000 136 three bytes
  6e6577   =        140 "new"`);

vector('READDIR_DIRECT.arguments', {
  file, cookie: 3n, verifier: id, nameBytes: 256, maxBytes: 4096, wanted: 0x10n, buffers: [buffer],
}, `
  ${FILE}
  0000000000000003 0300000000000000  64 cookie
  ${ID}                              72 cookieverf
  00000100 00010000                  80 dircount
  00001000 00100000                  84 maxcount
  0000000000000010 1000000000000000  88 OBJECT_TYPE
  00000068 68000000                  96 buffers, at 104
  00*4     =                        100 padding
  00000001 01000000                 104 one buffer
  00*4     =                        108 padding
  ${BUFFER}`);

vector('READDIR_INLINE.result', { verifier: id, ended: true, entries: [
  { cookie: 3n, attributes: { included: 0x800000n, values: { owner: '0' } }, name: 'a' },
  { cookie: 4n, attributes: none, name: 'bc' },
] }, `
  ${ID}                               0 cookieverf
  00000001 01000000                   8 eof
  00000010 10000000                  12 entries, at 16
  00000002 02000000                  16 two entries
  00*4     =                         20 padding
  0000000000000003 0300000000000000  24 cookie
  00000028 28000000                  32 attrs, at 16 + 40
  00000048 48000000                  36 name, at 16 + 72
  0000000000000004 0400000000000000  40 cookie
  00000050 50000000                  48 attrs, at 16 + 80
  00000060 60000000                  52 name, at 16 + 96
  0000000000800000 0000800000000000  56 included: OWNER
  0000000000800000 0000800000000000  64 valid
  00000018 18000000                  72 OWNER, at 56 + 24
  00*4     =                         76 padding
  00000001 01000000                  80 one byte
  30000000 =                         84 "0", and padding
  00000001 01000000                  88 one byte
  61000000 =                         92 "a", and padding
  00*16    =                         96 two empty bitmaps
  00000002 02000000                 112 two bytes
  6263     =                        116 "bc"`);

vector('SETATTR_INLINE.arguments', { file, stateId: id, attributes: {
  included: 0x40000n, values: { setModifyTime: { time: { seconds: 5n, nanoseconds: 6 }, how: 2 } },
} }, `
  ${FILE}
  ${ID}                              64 state_id
  00000050 50000000                  72 obj_attributes, at 80
  00*4     =                         76 padding
  0000000000040000 0000040000000000  80 included: TIME_MODIFY_SET
  0000000000040000 0000040000000000  88 valid
  0000000000000005 0500000000000000  96 seconds
  00000006 06000000                 104 nseconds
  00*4     =                        108 padding
  00000002 02000000                 112 SET_TO_CLIENT_TIME
  00*4     =                        116 padding`);

vector('SETATTR_DIRECT.arguments', { file, stateId: id, checksum, buffer }, `
  ${FILE}
  ${ID}      64 state_id
  c1c2c3c4 = 72 direct_checksum
  00*4     = 76 padding
  ${BUFFER}`);

vector('ACCESS.result', { supported: 0x2d, access: 0x01 }, `
  0000002d 2d000000 0 supported
  00000001 01000000 4 access`);

vector('CACHE_HINT.arguments', { file, position: 0x200, length: 9, pattern: 3, hint: 0x4f }, `
  ${FILE}
  0000000000000200 0002000000000000 64 offset
  00000009 09000000                 72 count
  00000003 03000000                 76 WILLNEED
  0000004f 4f000000                 80 cache_hint
  00*4     =                        84 padding`);

const append = { file, stateId: id, stability: 1, length: 2, hint: 0x0f };
const APPEND = `${FILE}
                ${ID}             64 state_id
                00000001 01000000 72 DATA_SYNC
                00000002 02000000 76 byte_count`;

vector('APPEND_INLINE.arguments', { ...append, padded: false, data: Buffer.from('hi') }, `
  ${APPEND}
  00000000 =        80 write_padded
  0000000f 0f000000 84 cache_hint
  6869     =        88 data`);

vector('APPEND_DIRECT.arguments', { ...append, checksum, buffer }, `
  ${APPEND}
  0000000f 0f000000 80 cache_hint
  c1c2c3c4 =        84 direct_checksum
  ${BUFFER}`);

vector('APPEND_INLINE.result', { position: 0x1_0000_0200, verifier: id, stability: 2 }, `
  0000000100000200 0002000001000000  0 offset
  ${ID}                              8 verifier
  00000002 02000000                 16 committed
  00*4     =                        20 padding`);

vector('BATCH_SUBMIT.arguments', {
  requests: [{
    file, id: 0x0102n, stateId: id, operation: 2,
    ranges: [{ position: 0x200, length: 0x1000, hint: 0x0f }], buffers: [buffer], checksum,
  }],
  windowUs: 1000, completionsPerNotice: 4, synchronous: true,
}, `
  00000010 10000000                   0 requests, at 16
  000003e8 e8030000                   4 usec_window
  00000004 04000000                   8 num_completions
  01000000 =                         12 synchronous, one byte, and padding
  00000001 01000000                  16 one request
  00*4     =                         20 padding
  ${FILE}
  0000000000000102 0201000000000000  88 request_id
  ${ID}                              96 state_id
  00000002 02000000                 104 WRITE_OP
  00000068 68000000                 108 chunks, at 16 + 104
  00000080 80000000                 112 request_buffers, at 16 + 128
  c1c2c3c4 =                        116 direct_checksum
  00000001 01000000                 120 one chunk
  00*4     =                        124 padding
  0000000000000200 0002000000000000 128 offset
  00001000 00100000                 136 byte_count
  0000000f 0f000000                 140 cache_hint
  00000001 01000000                 144 one buffer
  00*4     =                        148 padding
  ${BUFFER}`);

for (const name of ['BATCH_SUBMIT.result', 'BC_BATCH_COMPLETION.arguments']) {
  vector(name, { completions: [{ id: 0x0102n, status: 28, length: 9, checksum, verifier: 'ABCD' }] }, `
    00000008 08000000                  0 completions, at 8
    00*4     =                         4 padding
    00000001 01000000                  8 one completion
    00*4     =                        12 padding
    0000000000000102 0201000000000000 16 request_id
    0000001c 1c000000                 24 NOSPC
    00000009 09000000                 28 bytes_transferred
    c1c2c3c4 =                        32 direct_checksum
    41424344 =                        36 pad, where we put the start of the write verifier`);
}
}
