// As vectors.test.js, for locks, share reservations, fence lists and recovery.
import t from 'tap';

import { checkVector, decode, file, FILE, id, ID, procedures } from '../support/layouts.js';

/** `name` is such as 'LOCK.arguments', with any remark after a space. */
function vector(name, value, listing) {
  const [procedure, section] = name.split(/[. ]/);
  t.test(name, async (t) => checkVector(t, name, procedures[procedure][section], value, listing));
}

const range = { position: 0x0102, length: 0x0304 };
const RANGE = `0000000000000102 0201000000000000 offset
               0000000000000304 0403000000000000 length`;

// prettier-ignore
{
vector('LOCK.arguments', { file, type: 4, options: 6, stateId: id, ...range }, `
  ${FILE}
  00000004 04000000 64 WRITEW_LT
  00000006 06000000 68 PERSIST and AUTORECOVERY
  ${ID}
  ${RANGE}`);

vector('LOCKT.arguments to the end of the file',
  { file, type: 1, owner: 'me', position: 5, length: Infinity }, `
  ${FILE}
  00000001 01000000 64 READ_LT
  00000058 58000000 68 owner, at 88
  0000000000000005 0500000000000000 72 offset
  ff*8     =        80 length
  00000002 02000000 88 two bytes
  6d65     =        92 "me"`);

for (const name of ['LOCK', 'LOCKT']) {
  vector(`${name}.result`, { clientId: id, owner: 'me', clientName: 'c', ...range, type: 2 }, `
    ${ID}
    00000028 28000000  8 owner, at 40
    00000030 30000000 12 the client's name, at 48
    ${RANGE}
    00000002 02000000 32 WRITE_LT
    00*4     =        36 padding
    00000002 02000000 40 two bytes
    6d650000 =        44 "me", and padding
    00000001 01000000 48 one byte
    63       =        52 "c"`);
}

vector('LOCKU.arguments', { file, type: 5, stateId: id, ...range }, `
  ${FILE}
  00000005 05000000 64 ABORT_LT
  00*4     =        68 padding
  ${ID}
  ${RANGE}`);

vector('AWAIT_TURN.result', { stateIds: [id, id], positions: [] }, `
  00000008 08000000  0 state ids, at 8
  00*4     =         4 no positions
  00000002 02000000  8 two of them
  00*4     =        12 padding
  ${ID}
  ${ID}`);

vector('AWAIT_TURN.result with a position', { stateIds: [id], positions: [{ stateId: id, position: 0x0102 }] }, `
  00000008 08000000  0 state ids, at 8
  00000018 18000000  4 positions, at 24
  00000001 01000000  8 one state id
  00*4     =        12 padding
  ${ID}
  00000001 01000000 24 one position
  00*4     =        28 padding
  ${ID}
  0000000000000102 0201000000000000 40 its offset`);

vector('LIST_LOCKS.arguments', { file, skip: 3 }, `
  ${FILE}
  00000003 03000000 64 skip
  00*4     =        68 padding`);

vector('LIST_LOCKS.result',
  { ended: true, locks: [{ ...range, type: 2, options: 4, state: 1, clientName: 'c', path: 'a/b' }] }, `
  00000001 01000000  0 ended
  00000008 08000000  4 locks, at 8
  00000001 01000000  8 one lock
  00*4     =        12 padding
  ${RANGE}
  00000002 02000000 32 WRITE_LT
  00000004 04000000 36 AUTORECOVERY
  00000001 01000000 40 waiting
  00000030 30000000 44 the client's name, at 8 + 48
  00000038 38000000 48 path, at 8 + 56
  00*4     =        52 padding
  00000001 01000000 56 one byte
  63000000 =        60 "c", and padding
  00000003 03000000 64 three bytes
  612f62   =        68 "a/b"`);

vector('OPEN.arguments of a reclaim', {
  claim: { type: 'previous', file, delegation: 0 }, creation: { type: 'none' },
  denyDelete: true, owner: 'me', access: 1, deny: 2, shareKeyType: 3, shareKey: 0x0102n }, `
  00000001 01000000   0 CLAIM_PREVIOUS
  00*4     =          4 padding
  ${FILE}
  00*4     =         72 no delegation
  00*12    =         76 the rest of the union
  00*4     =         88 NOCREATE
  00*20    =         92 the rest of the union
  00000001 01000000 112 DELETE_DENY
  00000090 90000000 116 owner, at 144
  00000001 01000000 120 share_access READ
  00000002 02000000 124 share_deny WRITE
  00000003 03000000 128 share_key_type BOTH
  00*4     =        132 pad
  0000000000000102 0201000000000000 136 share_key
  00000002 02000000 144 two bytes
  6d65     =        148 "me"`);

vector('OPEN_DOWNGRADE.arguments',
  { file, stateId: id, access: 1, deny: 2, shareKeyType: 3, shareKey: 0x0102n }, `
  ${FILE}
  ${ID}
  00000001 01000000 72 share_access READ
  00000002 02000000 76 share_deny WRITE
  00000003 03000000 80 share_key_type BOTH
  00*4     =        84 pad
  0000000000000102 0201000000000000 88 share_key`);

vector('GET_FENCING_LIST.arguments', { file }, FILE);

vector('GET_FENCING_LIST.result', { ids: ['a', 'bc'] }, `
  00000008 08000000  0 fence_list, at 8
  00*4     =         4 padding
  00000002 02000000  8 two ids, which need no padding before them
  00000010 10000000 12 at 8 + 16
  00000018 18000000 16 at 8 + 24
  00*4     =        20 padding
  00000001 01000000 24 one byte
  61000000 =        28 "a", and padding
  00000002 02000000 32 two bytes
  6263     =        36 "bc"`);

vector('SET_FENCING_LIST.arguments', { file, object: 2, access: 1, update: 3, ids: ['a'] }, `
  ${FILE}
  00000002 02000000 64 FILESYSTEM
  00000001 01000000 68 ALLOW
  00000003 03000000 72 REMOVE
  00000050 50000000 76 fence_list, at 80
  00000001 01000000 80 one id
  00000008 08000000 84 at 80 + 8
  00000001 01000000 88 one byte
  61       =        92 "a"`);

vector('CHANGE_FENCING_LIST.arguments', { file, object: 1, allow: ['a'], deny: [] }, `
  ${FILE}
  00000001 01000000 64 FILE
  00000050 50000000 68 allow, at 80
  00000060 60000000 72 deny, at 96
  00*4     =        76 padding
  00000001 01000000 80 one id
  00000008 08000000 84 at 80 + 8
  00000001 01000000 88 one byte
  61000000 =        92 "a", and padding
  00*4     =        96 no ids`);

for (const name of ['CHECK_RESPONSE', 'FETCH_RESPONSE']) {
  vector(`${name}.arguments`, { sessionId: id, stream: 0x0102, sequence: 0x0304, procedure: 156 }, `
    ${ID}
    0102     0201      8 xid_stream
    0304     0403     10 xid_seq
    0000009c 9c000000 12 APPEND_INLINE`);
}

vector('DISCARD_RESPONSES.arguments', { sessionId: id }, ID);

vector('RECLAIM_COMPLETE.result',
  { leaseMs: 15_000, transferBytes: 2 ** 20, batchRequests: 1024, registeredBytes: 2 ** 36 }, `
  00003a98 983a0000  0 the lease
  00100000 00001000  4 bytes of one direct transfer
  00000400 00040000  8 requests of one batch
  00*4     =        12 padding
  0000001000000000 0000000010000000 16 bytes of registered memory`);

vector('RECALL_HANDLE.arguments', { file, path: ['a'] }, `
  ${FILE}
  00000048 48000000 64 path, at 72
  00*4     =        68 padding
  00000001 01000000 72 one component
  00*4     =        76 padding
  00000001 01000000 80 one byte
  61       =        84 "a"`);

vector('RECALL_HANDLE.result', { verifier: id }, ID);
}

t.test('a lock that is granted has no conflict record', async (t) => {
  t.equal(decode(procedures.LOCK.result, Buffer.alloc(0), true), undefined);
});
