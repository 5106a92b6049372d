// Bytes worked out from the draft's definitions, not taken from the encoder. The comments give
// each field's offset and the draft's name for it.
import t from 'tap';

import { requestHeader, responseHeader } from '../../dist/protocol/header.js';
import {
  buffer,
  BUFFER,
  bytesOfListing,
  checksum,
  checkVector,
  decode,
  file,
  FILE,
  id,
  ID,
  procedures,
} from '../support/layouts.js';

function vector(name, section, value, listing) {
  t.test(name, async (t) => checkVector(t, name, section, value, listing));
}

const common = { version: 1, stream: 3, sequence: 0x1234, analyzer: id, checksum };
// prettier-ignore
vector('request header', requestHeader, {
  ...common, magic: 0x44414653, desiredCredits: 32, chainFlags: 0x0b, credential: 0,
  procedure: 137, length: 128,
}, `
  44414653 53464144  0 header_magic
  00000001 01000000  4 protocol_version
  0020     2000      8 desired_nreq
  000b     0b00     10 chain_flags
  0003     0300     12 stream_id
  1234     3412     14 seq_number
  ${ID}             16 analyzer
  c1c2c3c4 =        24 message_checksum
  00000000 =        28 cred_handle
  00000089 89000000 32 procedure
  00000080 80000000 36 request_len`);

// prettier-ignore
vector('response header', responseHeader, {
  ...common, magic: 0x44414652, targetCredits: 256, conditions: 2, status: 15010, length: 40,
  reserved: 0,
}, `
  44414652 52464144  0 header_magic
  00000001 01000000  4 protocol_version
  0100     0001      8 target_nreq
  0002     0200     10 spec_cond
  0003     0300     12 stream_id
  1234     3412     14 seq_number
  ${ID}             16 analyzer
  c1c2c3c4 =        24 message_checksum
  00003aa2 a23a0000 28 status
  00000028 28000000 32 response_len
  00000000 =        36 reserved`);

// prettier-ignore
const terms = {
  checksums: true, responseCache: false, maxCredentials: 5, maxRequestBytes: 8192,
  maxResponseBytes: 4096, credits: 16, inlineWriteHeaderBytes: 192, backControlChannel: true,
  rdmaReadChannel: false,
};
const TERMS = `00000001 01000000 use_checksums
               00000000 =        use_response_cache
               00000005 05000000 max_credentials
               00002000 00200000 max_request_size
               00001000 00100000 max_response_size
               00000010 10000000 max_requests
               000000c0 c0000000 inline_write_header_size
               00000001 01000000 use_back_control_channel
               00000000 =        use_rdma_read_channel`;
const asked = { ...terms, fenceId: 'f', clientName: 'host', clientVerifier: id };
const granted = { sessionId: id, clientId: 'ABCDEFGH', ...terms };
const GRANTED = `${ID}              0 session_id
                 4142434445464748 = 8 client_id
                 ${TERMS}`;

// prettier-ignore
{
vector('CLIENT_CONNECT arguments', procedures.CLIENT_CONNECT.arguments, asked, `
  ${TERMS}
  00000038 38000000 36 fence_id_string, at 56
  00000040 40000000 40 client_id_string, at 64
  00*4     =        44 padding
  ${ID}             48 client_verifier
  00000001 01000000 56 one byte
  66000000 =        60 "f", and padding
  00000004 04000000 64 four bytes
  686f7374 =        68 "host"`);

vector('CLIENT_CONNECT results', procedures.CLIENT_CONNECT.result, granted, `
  ${GRANTED}
  00*4 = 52 padding`);

vector('CLIENT_CONNECT_AUTH arguments', procedures.CLIENT_CONNECT_AUTH.arguments,
  { ...asked, auth: { type: 'text', id: 'me', password: 'pw' } }, `
  ${TERMS}
  00000048 48000000 36 fence_id_string, at 72
  00000050 50000000 40 client_id_string, at 80
  00*4     =        44 padding
  ${ID}             48 client_verifier
  00000001 01000000 56 AUTH_TEXT
  00000058 58000000 60 id, at 88
  00000060 60000000 64 password, at 96
  00*4     =        68 the rest of the union
  00000001 01000000 72 one byte
  66000000 =        76 "f", and padding
  00000004 04000000 80 four bytes
  686f7374 =        84 "host"
  00000002 02000000 88 two bytes
  6d650000 =        92 "me", and padding
  00000002 02000000 96 two bytes
  7077     =       100 "pw"`);

vector('CLIENT_CONNECT_AUTH results', procedures.CLIENT_CONNECT_AUTH.result,
  { ...granted, auth: { type: 'default' }, trusted: true }, `
  ${GRANTED}
  00000003 03000000 52 AUTH_DEFAULT
  00*12    =        56 the union
  01000000 =        68 trusted, one byte, and padding`);

vector('CONNECT_BIND arguments', procedures.CONNECT_BIND.arguments, {
  sessionId: id, use: 1, maxRequestBytes: 8192, maxResponseBytes: 4096, credits: 2,
  auth: { type: 'default' },
}, `
  ${ID}              0 session_id
  0001     0100      8 channel_use
  00*2     =        10 padding
  00002000 00200000 12 max_request_size
  00001000 00100000 16 max_response_size
  00000002 02000000 20 max_requests
  00000003 03000000 24 AUTH_DEFAULT
  00*12    =        28 the union`);

vector('CONNECT_BIND results', procedures.CONNECT_BIND.result, {
  maxRequestBytes: 8192, maxResponseBytes: 4096, credits: 1, auth: { type: 'none' }, trusted: true,
}, `
  00002000 00200000  0 max_request_size
  00001000 00100000  4 max_response_size
  00000001 01000000  8 max_requests
  00*16    =        12 AUTH_NONE, and the union
  01000000 =        28 trusted, one byte, and padding`);

vector('LOOKUP arguments', procedures.LOOKUP.arguments, { file, path: ['usr', 'share', 'x'] }, `
  ${FILE}
  00000048 48000000 64 path, at 72
  00*4     =        68 padding
  00000003 03000000 72 three components
  00*4     =        76 padding
  00000003 03000000 80 three bytes
  75737200 =        84 "usr", and padding
  00000005 05000000 88 five bytes
  7368617265 =      92 "share"
  00*7     =        97 padding
  00000001 01000000 104 one byte
  78       =        108 "x"`);

vector('LOOKUP results', procedures.LOOKUP.result, { file, namesFound: 3 }, `
  ${FILE}
  00000003 03000000 64 component_count
  00*4     =        68 padding`);

vector('OPEN arguments', procedures.OPEN.arguments, {
  claim: { type: 'path', file, path: ['new'] },
  creation: { type: 'create', how: {
    type: 'guarded', attributes: { included: 0x20n, values: { mode: 0o644 } } } },
  denyDelete: true, owner: 'o', access: 3, deny: 2, shareKeyType: 3, shareKey: 0x1122334455667788n,
}, `
  00*8     =          0 CLAIM_NULL, and padding
  ${FILE}
  00000090 90000000  72 path, at 144
  00*12    =         76 the rest of the claim
  00000001 01000000  88 OPEN_CREATE
  00*4     =         92 padding
  00000001 01000000  96 GUARDED
  00*4     =        100 padding
  000000a0 a0000000 104 attributes, at 160
  00*4     =        108 the rest of the union
  00000001 01000000 112 delete_disp
  000000b8 b8000000 116 owner, at 184
  00000003 03000000 120 share_access
  00000002 02000000 124 share_deny
  00000003 03000000 128 share_key_type
  00*4     =        132 pad
  1122334455667788 8877665544332211 136 share_key
  00000001 01000000 144 one component
  00*4     =        148 padding
  00000003 03000000 152 three bytes
  6e657700 =        156 "new", and padding
  0000000000000020 2000000000000000 160 included: MODE
  0000000000000020 2000000000000000 168 valid
  000001a4 a4010000 176 MODE
  00*4     =        180 padding
  00000001 01000000 184 one byte
  6f       =        188 "o"`);

vector('OPEN results', procedures.OPEN.result, {
  file, stateId: id, changeInfo: { before: 0x0102n, after: 0x0304n, atomic: true },
  namesFound: 2, flags: 1, delegation: { type: 'none' },
}, `
  ${FILE}
  ${ID}                              64 state_id
  0000000000000102 0201000000000000  72 change before
  0000000000000304 0403000000000000  80 change after
  00000001 01000000  88 atomic
  00*4     =         92 pad
  00000002 02000000  96 component_count
  00000001 01000000 100 result_flags
  00*8     =        104 no delegation, and padding
  00*40    =        112 room for a write delegation`);

vector('CLOSE arguments', procedures.CLOSE.arguments, { file, stateId: id }, `
  ${FILE}
  ${ID} 64 state_id`);

vector('CLOSE results', procedures.CLOSE.result, {}, '00*0 = nothing');

vector('GETATTR_INLINE arguments', procedures.GETATTR_INLINE.arguments, { file, wanted: 0x110n }, `
  ${FILE}
  0000000000000110 1001000000000000 64 OBJECT_TYPE and OBJECT_SIZE`);

vector('GETATTR_INLINE results', procedures.GETATTR_INLINE.result,
  { attributes: { included: 0x110n, values: { type: 1, size: 0x1_0000_0002n } } }, `
  00000008 08000000                  0 attributes, at 8
  00*4     =                         4 padding
  0000000000000110 1001000000000000  8 included
  0000000000000110 1001000000000000 16 valid
  00000001 01000000                 24 OBJECT_TYPE
  00*4     =                        28 padding
  0000000100000002 0200000001000000 32 OBJECT_SIZE`);

vector('GETATTR_DIRECT arguments', procedures.GETATTR_DIRECT.arguments, { file, wanted: 1n, buffer }, `
  ${FILE}
  0000000000000001 0100000000000000 64 NAMED_ATTR
  ${BUFFER}`);

vector('GETATTR_DIRECT results', procedures.GETATTR_DIRECT.result, { checksum }, 'c1c2c3c4 = checksum');

vector('COMMIT arguments', procedures.COMMIT.arguments, { file, position: 0x1_0000_0200n, length: 9 }, `
  ${FILE}
  0000000100000200 0002000001000000 64 offset
  00000009 09000000                 72 count
  00*4     =                        76 padding`);

vector('COMMIT results', procedures.COMMIT.result, { verifier: id }, `${ID} 0 writeverf`);

const range = { file, stateId: id, position: 0x1_0000_0200, length: 0x1000, hint: 0x0f };
const RANGE = `${FILE}
               ${ID}                             64 state_id
               0000000100000200 0002000001000000 72 offset
               00001000 00100000                 80 byte_count`;

vector('READ_INLINE arguments', procedures.READ_INLINE.arguments, range, `
  ${RANGE}
  0000000f 0f000000 84 cache_hint`);

vector('READ_INLINE results', procedures.READ_INLINE.result,
  { endOfFile: true, length: 5, data: Buffer.from('hello') }, `
  00000001 01000000 0 eof
  00000005 05000000 4 bytes_read
  68656c6c6f =      8 data`);

vector('READ_DIRECT arguments', procedures.READ_DIRECT.arguments, { ...range, buffers: [buffer, buffer] }, `
  ${RANGE}
  0000000f 0f000000  84 cache_hint
  00000060 60000000  88 buffers, at 96
  00*4     =         92 padding
  00000002 02000000  96 two buffers
  00*4     =        100 padding
  ${BUFFER}
  ${BUFFER}`);

vector('READ_DIRECT results', procedures.READ_DIRECT.result, { endOfFile: false, length: 258, checksum }, `
  00000000 =        0 eof
  00000102 02010000 4 bytes_read
  c1c2c3c4 =        8 direct_checksum`);

vector('WRITE_INLINE arguments', procedures.WRITE_INLINE.arguments,
  { ...range, stability: 2, padded: false, data: Buffer.alloc(0x1000, 0xdd) }, `
  ${RANGE}
  00000002 02000000 84 FILE_SYNC
  00000000 =        88 write_padded
  0000000f 0f000000 92 cache_hint
  dd*4096  =        96 data`);

vector('WRITE_DIRECT arguments', procedures.WRITE_DIRECT.arguments,
  { ...range, stability: 1, checksum, buffers: [buffer] }, `
  ${RANGE}
  00000001 01000000  84 DATA_SYNC
  0000000f 0f000000  88 cache_hint
  c1c2c3c4 =         92 direct_checksum
  00000068 68000000  96 buffers, at 104
  00*4     =        100 padding
  00000001 01000000 104 one buffer
  00*4     =        108 padding
  ${BUFFER}`);

for (const name of ['WRITE_INLINE', 'WRITE_DIRECT']) {
  vector(`${name} results`, procedures[name].result, { length: 0x1000, stability: 2, verifier: id }, `
    00001000 00100000 0 count
    00000002 02000000 4 committed
    ${ID}             8 verifier`);
}
}

t.test('the heap may be in any order', async (t) => {
  const listing = `
    ${TERMS}
    00000040 40000000 36 fence_id_string, at 64
    00000038 38000000 40 client_id_string, at 56
    00*4     =        44 padding
    ${ID}             48 client_verifier
    00000004 04000000 56 four bytes
    686f7374 =        60 "host"
    00000001 01000000 64 one byte
    66       =        68 "f"`;
  for (const little of [false, true]) {
    const bytes = bytesOfListing(listing, little);
    t.strictSame(decode(procedures.CLIENT_CONNECT.arguments, bytes, little), asked);
  }
});
