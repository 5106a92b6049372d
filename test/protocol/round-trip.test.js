import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { fileAttributes, fileSystemAttributes } from '../../dist/protocol/attributes.js';
import { requestHeader, responseHeader } from '../../dist/protocol/header.js';
import { MalformedMessage } from '../../dist/protocol/wire.js';
import { decode, encode, procedures } from '../support/layouts.js';

/** Every fixed section that there is, by a name such as 'OPEN.result'. */
const SECTIONS = { requestHeader, responseHeader };
for (const [name, value] of Object.entries(procedures)) {
  SECTIONS[`${name}.arguments`] = value.arguments;
  SECTIONS[`${name}.result`] = value.result;
}

function holds(t, name, ...property) {
  t.doesNotThrow(() => fc.assert(fc.property(...property), { seed: 2001, numRuns: 40 }), name);
}

const record = (fields, options) => fc.record(fields, { noNullPrototype: true, ...options });
const latin1 = (bytes) => Buffer.from(bytes).toString('latin1');
const opaque = (size) => fc.uint8Array({ minLength: size, maxLength: size }).map(latin1);
const arm = (type, fields) => record({ type: fc.constant(type), ...fields });
const few = (arbitrary) => fc.array(arbitrary, { maxLength: 3 });
const each = (names, arbitrary) =>
  Object.fromEntries(names.split(' ').map((name) => [name, arbitrary]));

const bool = fc.boolean();
const u16 = fc.nat(0xffff);
const u32 = fc.integer({ min: 0, max: 0xffffffff });
const u64 = fc.bigInt(0n, 2n ** 64n - 1n);
const safe = fc.maxSafeNat();
const text = fc.uint8Array({ maxLength: 20 }).map(latin1);
const [file, id, token] = [opaque(64), opaque(8), opaque(16)];
const path = fc.array(text, { maxLength: 5 });
const buffer = record({ address: safe, length: u32, key: u32 });
const buffers = fc.array(buffer, { maxLength: 5 });
const time = record({ seconds: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), nanoseconds: u32 });

const attributeValues = record(
  {
    ...each('hasNamedAttributes archive hidden system', bool),
    ...each('type mode links', u32),
    ...each('change size fileId spaceUsed', u64),
    ...each('accessTime backupTime createTime timeGranularity metadataTime modifyTime', time),
    ...each('setAccessTime setModifyTime', record({ time, how: u32 })),
    ...each('mimeType owner group', text),
    device: record(each('major minor', u64)),
    handle: file,
    acl: few(record({ ...each('type flags mask', u32), who: text })),
  },
  { requiredKeys: [] },
);
const attributes = fc
  .tuple(attributeValues, fc.bigInt(0n, 2n ** 25n - 1n))
  .map(([values, more]) => ({ included: fileAttributes.blockOf(values).included | more, values }));

const location = record({ server: text, path });
const crossing = { depth: u32, id: text, name: text, isReplica: bool, locations: few(location) };
const fileSystem = record(
  {
    ...each('hasLinks hasSymlinks canSetTime caseInsensitive casePreserving', bool),
    ...each('chownRestricted homogeneous refusesLongNames uniqueHandles', bool),
    ...each('leaseSeconds readError aclSupport maxLinks maxNameBytes handleExpiry', u32),
    ...each('supportedFileAttributes supportedFileSystemAttributes maxFileBytes', u64),
    ...each('filesAvailable filesFree filesTotal bytesAvailable bytesFree bytesTotal', u64),
    ...each('maxReadBytes maxWriteBytes maxAppendBytes preferredIoBytes', u64),
    ...each('hardQuota softQuota usedQuota', u64),
    handle: token,
    failoverLocations: few(record({ root: path, locations: few(location) })),
  },
  { requiredKeys: [] },
).map(fileSystemAttributes.blockOf);

const terms = {
  ...each('checksums responseCache backControlChannel rdmaReadChannel', bool),
  ...each('maxCredentials maxRequestBytes maxResponseBytes credits inlineWriteHeaderBytes', u32),
};
const asked = { ...terms, fenceId: text, clientName: text, clientVerifier: id };
const granted = { ...terms, sessionId: id, clientId: id };
const auth = fc.oneof(
  arm('none'),
  arm('text', { id: text, password: text }),
  arm('gss', { step: u32, service: u32, token: text }),
  arm('default'),
  arm('custom', { messages: few(text) }),
);
const authOutcome = {
  auth: fc.oneof(
    arm('none'),
    arm('text'),
    arm('gss', { major: u32, minor: u32, token: text }),
    arm('default'),
    arm('custom', { messages: few(text) }),
  ),
  trusted: bool,
};
const header = { ...each('magic version checksum length', u32), stream: u16, sequence: u16 };
const range = { file, stateId: id, position: safe, length: u32, hint: u32 };
const written = { length: u32, stability: u32, verifier: id };
const appending = { file, stateId: id, ...each('stability length hint', u32) };
const appended = { position: safe, verifier: id, stability: u32 };
const data = fc.uint8Array({ maxLength: 20 }).map((bytes) => Buffer.from(bytes));
const changeInfo = record({ before: u64, after: u64, atomic: bool });
const page = {
  file,
  verifier: id,
  ...each('cookie wanted', u64),
  ...each('nameBytes maxBytes', u32),
};
const channel = each('maxRequestBytes maxResponseBytes credits', u32);
const batchRequest = record({
  file,
  id: u64,
  stateId: id,
  ...each('operation checksum', u32),
  ranges: few(record({ position: safe, length: u32, hint: u32 })),
  buffers,
});
const completions = few(
  record({ id: u64, ...each('status length checksum', u32), verifier: opaque(4) }),
);
const delegated = {
  stateId: id,
  recall: bool,
  ...each('aceType aceFlags aceMask', u32),
  who: text,
};
const how = fc.oneof(
  arm('unchecked', { attributes }),
  arm('guarded', { attributes }),
  arm('exclusive', { verifier: id }),
);
const span = { position: safe, length: fc.oneof(safe, fc.constant(Infinity)), type: u32 };
const conflict = { clientId: id, owner: text, clientName: text, ...span };
const transaction = { sessionId: id, stream: u16, sequence: u16, procedure: u32 };

const VALUES = {
  requestHeader: {
    ...header,
    ...each('desiredCredits chainFlags', u16),
    ...each('credential procedure', u32),
    analyzer: id,
  },
  responseHeader: {
    ...header,
    ...each('targetCredits conditions', u16),
    ...each('status reserved', u32),
    analyzer: id,
  },
  'CLIENT_AUTH.arguments': { auth },
  'CLIENT_AUTH.result': authOutcome,
  'CLIENT_CONNECT.arguments': asked,
  'CLIENT_CONNECT.result': granted,
  'CLIENT_CONNECT_AUTH.arguments': { ...asked, auth },
  'CLIENT_CONNECT_AUTH.result': { ...granted, ...authOutcome },
  'REGISTER_CRED.arguments': {
    credentials: fc.oneof(
      arm('name', { name: text }),
      arm('id', { uid: u32, gid: u32, groups: few(u32) }),
      arm('gss', { name: text }),
      arm('default'),
    ),
  },
  ...each('REGISTER_CRED.result RELEASE_CRED.arguments', { handle: opaque(4) }),
  'SECINFO.result': {
    mechanisms: few(
      fc.oneof(
        ...['none', 'text', 'default', 'custom'].map((type) => arm(type)),
        arm('gss', { oid: text, quality: u32, service: u32 }),
      ),
    ),
  },
  'SERVER_AUTH.arguments': { type: u32 },
  'SERVER_AUTH.result': { id: text, password: text },
  'GET_TRANSPORTS.result': {
    token,
    proof: token,
    socketId: token,
    rdmaPort: u32,
    rdmaProblem: text,
  },
  'CLAIM_TRANSPORT.arguments': { token },
  'CLAIM_TRANSPORT.result': { proof: token },
  'PROBE_PATH.arguments': { data },
  'PROBE_PATH.result': { data },
  'INVITE_SIDE.result': { token, proof: token },
  'JOIN_SIDE.arguments': { token },
  'JOIN_SIDE.result': { proof: token, ...each('messageBytes transferBytes', u32) },
  'END_SIDE.arguments': { token },
  'GRANT_PASS.arguments': { file, stateId: id, access: u32 },
  'GRANT_PASS.result': { pass: id, verifier: id },
  'REVOKE_PASS.arguments': { pass: id },
  'COUNT_SIDES.result': each('reads bytesRead writes bytesWritten', safe),
  'GET_ROOT_HANDLE.result': { file },
  'LOOKUP.arguments': { file, path },
  'LOOKUP.result': { file, namesFound: u32 },
  'GETATTR_INLINE.arguments': { file, wanted: u64 },
  'GETATTR_INLINE.result': { attributes },
  'GETATTR_DIRECT.arguments': { file, wanted: u64, buffer },
  'GETATTR_DIRECT.result': { checksum: u32 },
  'READLINK_INLINE.arguments': { file },
  'READLINK_INLINE.result': { target: text },
  'OPEN.arguments': {
    claim: fc.oneof(
      arm('path', { file, path }),
      arm('previous', { file, delegation: u32 }),
      arm('currentDelegation', { file, path, stateId: id }),
      arm('previousDelegation', { file, path }),
      arm('unlinked', { file }),
      arm('handle', { file }),
    ),
    creation: fc.oneof(arm('none'), arm('create', { how })),
    denyDelete: bool,
    owner: text,
    ...each('access deny shareKeyType', u32),
    shareKey: u64,
  },
  'OPEN.result': {
    file,
    stateId: id,
    changeInfo,
    ...each('namesFound flags', u32),
    delegation: fc.oneof(
      arm('none'),
      arm('read', delegated),
      arm('write', { ...delegated, limitBy: u32, limit: u64 }),
    ),
  },
  'CLOSE.arguments': { file, stateId: id },
  'COMMIT.arguments': { file, position: u64, length: u32 },
  'COMMIT.result': { verifier: id },
  'READ_INLINE.arguments': range,
  'READ_INLINE.result': { endOfFile: bool, data },
  'READ_DIRECT.arguments': { ...range, buffers },
  'READ_DIRECT.result': { endOfFile: bool, length: u32, checksum: u32 },
  'WRITE_INLINE.arguments': { ...range, stability: u32, padded: bool, data },
  'WRITE_INLINE.result': written,
  'WRITE_DIRECT.arguments': { ...range, stability: u32, checksum: u32, buffers },
  'WRITE_DIRECT.result': written,
  'APPEND_INLINE.arguments': { ...appending, padded: bool, data },
  'APPEND_INLINE.result': appended,
  'APPEND_DIRECT.arguments': { ...appending, checksum: u32, buffer },
  'APPEND_DIRECT.result': appended,
  'CACHE_HINT.arguments': { file, position: safe, ...each('length pattern hint', u32) },
  'ALLOCATE.arguments': { file, stateId: id, position: safe, length: safe, keepsSize: bool },
  'FIND_DATA.arguments': { file, stateId: id, position: safe },
  'STAT.arguments': { file, path },
  'STAT.result': {
    ...each('size spaceUsed', safe),
    ...each('accessSeconds modifySeconds metadataSeconds createSeconds', fc.maxSafeInteger()),
    ...each('accessNs modifyNs metadataNs createNs fileIdHigh fileIdLow', u32),
    ...each('fileSystem mode links owner group major minor', u32),
  },
  'FIND_DATA.result': each('start end', safe),
  ...each('LOOKUPP.arguments LOOKUPP.result OPENATTR.arguments OPENATTR.result', { file }),
  'READLINK_DIRECT.arguments': { file, buffer },
  'READLINK_DIRECT.result': { checksum: u32 },
  'DELEGRETURN.arguments': { stateId: id },
  'SETATTR_INLINE.arguments': { file, stateId: id, attributes },
  'SETATTR_DIRECT.arguments': { file, stateId: id, checksum: u32, buffer },
  ...each('SETATTR_INLINE.result SETATTR_DIRECT.result', { changed: u64 }),
  ...each('VERIFY.arguments NVERIFY.arguments', { file, attributes }),
  'ACCESS.arguments': { file, access: u32 },
  'ACCESS.result': each('supported access', u32),
  'GET_FSATTR.arguments': { file, wanted: u64 },
  'GET_FSATTR.result': { attributes: fileSystem },
  'CREATE.arguments': {
    file,
    name: text,
    object: fc.oneof(
      ...['regular', 'directory', 'socket', 'fifo'].map((type) => arm(type)),
      ...['blockDevice', 'characterDevice'].map((type) => arm(type, each('major minor', u64))),
      arm('symlink', { target: text }),
    ),
    attributes,
  },
  'CREATE.result': { file, changeInfo },
  'REMOVE.arguments': { file, name: text, mode: u32 },
  'LINK.arguments': { source: file, file, name: text },
  ...each('REMOVE.result LINK.result', { changeInfo }),
  'RENAME.arguments': { source: file, file, oldName: text, name: text },
  'RENAME.result': each('source target', changeInfo),
  'READDIR_INLINE.arguments': page,
  'READDIR_INLINE.result': {
    verifier: id,
    ended: bool,
    entries: few(record({ cookie: u64, attributes, name: text })),
  },
  'READDIR_DIRECT.arguments': { ...page, buffers },
  'READDIR_DIRECT.result': { verifier: id, ended: bool, checksum: u32 },
  'CONNECT_BIND.arguments': { sessionId: id, use: u16, ...channel, auth },
  'CONNECT_BIND.result': { ...channel, ...authOutcome },
  'BATCH_SUBMIT.arguments': {
    requests: few(batchRequest),
    ...each('windowUs completionsPerNotice', u32),
    synchronous: bool,
  },
  ...each('BATCH_SUBMIT.result BC_BATCH_COMPLETION.arguments', { completions }),
  ...each('HURRY_UP.arguments CANCEL.arguments', { id: u64 }),
  'LOCK.arguments': { file, stateId: id, options: u32, ...span },
  'LOCKT.arguments': { file, owner: text, ...span },
  'LOCKU.arguments': { file, stateId: id, ...span },
  ...each('LOCK.result LOCKT.result', conflict),
  'AWAIT_TURN.result': {
    stateIds: few(id),
    positions: few(record({ stateId: id, position: span.position })),
  },
  'LIST_LOCKS.arguments': { file, skip: u32 },
  'LIST_LOCKS.result': {
    ended: bool,
    locks: few(
      record({ ...span, ...each('options state', u32), ...each('clientName path', text) }),
    ),
  },
  'OPEN_DOWNGRADE.arguments': {
    file,
    stateId: id,
    ...each('access deny shareKeyType', u32),
    shareKey: u64,
  },
  'GET_FENCING_LIST.arguments': { file },
  'GET_FENCING_LIST.result': { ids: few(text) },
  'SET_FENCING_LIST.arguments': { file, ...each('object access update', u32), ids: few(text) },
  'CHANGE_FENCING_LIST.arguments': { file, object: u32, ...each('allow deny', few(text)) },
  ...each('CHECK_RESPONSE.arguments FETCH_RESPONSE.arguments', transaction),
  'DISCARD_RESPONSES.arguments': { sessionId: id },
  'RECLAIM_COMPLETE.result': {
    ...each('leaseMs transferBytes batchRequests', u32),
    registeredBytes: safe,
  },
  'RECALL_HANDLE.arguments': { file, path },
  'RECALL_HANDLE.result': { verifier: id },
  'LOCATE.arguments': { revision: safe, path },
  'LOCATE.result': {
    root: file,
    revision: safe,
    isOutdated: bool,
    ...each('cellName cellId server', text),
    crossings: few(record(crossing)),
    formerVerifiers: few(id),
  },
  'FIND_FILESET.arguments': { id: text },
  'FIND_FILESET.result': crossing,
  'FOLLOW_HANDLE.arguments': { file, version: record(each('before after', u64)), path },
  'FOLLOW_HANDLE.result': { file, verifier: id },
  'JOIN_CELL.arguments': each('cell server token', text),
  'CELL_CALL.arguments': { buffer, length: u32, isLast: bool },
  'GET_ACTIVITY.arguments': { buffer, watchMs: u32 },
  'GET_ACTIVITY.result': { checksum: u32 },
  'CELL_CALL.result': { length: u32, isLast: bool },
};

/** Inline data brings its own length. */
const valueOf = (fields) =>
  record(fields).map((value) => (value.data ? { ...value, length: value.data.length } : value));

function decodeUnlessMalformed(section, bytes, little) {
  try {
    return decode(section, bytes, little);
  } catch (error) {
    if (error instanceof MalformedMessage) return undefined;
    throw error;
  }
}

t.test('every section that has fields has values here', async (t) => {
  const withFields = Object.keys(SECTIONS).filter((name) => SECTIONS[name].size > 0);
  t.strictSame(Object.keys(VALUES).sort(), withFields.sort());
});

t.test('what is encoded decodes to the same', async (t) => {
  for (const [name, fields] of Object.entries(VALUES)) {
    holds(t, name, valueOf(fields), bool, (value, little) => {
      const section = SECTIONS[name];
      assert.deepEqual(decode(section, encode(section, value, little), little), value);
    });
  }
});

t.test('a message that is cut short is malformed, unless only padding is lost', async (t) => {
  for (const [name, fields] of Object.entries(VALUES)) {
    holds(t, name, valueOf(fields), bool, fc.nat(), (value, little, cut) => {
      const bytes = encode(SECTIONS[name], value, little);
      const kept = cut % bytes.length;
      const decoded = decodeUnlessMalformed(SECTIONS[name], bytes.subarray(0, kept), little);
      if (decoded === undefined) return;
      assert.deepEqual(decoded, value);
      assert.ok(bytes.subarray(kept).every((byte) => byte === 0));
    });
  }
});

t.test('any bytes are malformed, or decode to something that can be encoded again', async (t) => {
  // Mostly small words, which make tags, counts and references that lead somewhere.
  const word = fc.oneof(
    { weight: 8, arbitrary: fc.nat(3) },
    { weight: 3, arbitrary: fc.nat(32).map((eighth) => 8 * eighth) },
    { weight: 1, arbitrary: u32 },
  );
  const words = fc.array(word, { maxLength: 120, size: 'max' });
  for (const [name, section] of Object.entries(SECTIONS)) {
    holds(t, name, words, bool, (values, little) => {
      const bytes = Buffer.from(Uint32Array.from(values).buffer);
      const decoded = decodeUnlessMalformed(section, little ? bytes : bytes.swap32(), little);
      if (decoded === undefined) return;
      const once = encode(section, decoded, little);
      assert.deepEqual(encode(section, decode(section, once, little), little), once);
    });
  }
});
