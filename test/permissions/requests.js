// Every raw request that takes a handle, by what it needs. None of them has a state id.
import { locking, writing } from '../support/raw-cluster.js';
import { layout } from '../support/raw-codec.js';
import { PROCEDURES, statusName } from '../support/raw-messages.js';
import { Access, bitmapOf, Type } from '../support/raw-peer.js';

PROCEDURES.STAT ??= {
  name: 'STAT',
  number: 1004,
  arguments: PROCEDURES.LOOKUP.arguments,
  result: layout(''),
  failure: layout(''),
};

const wanted = bitmapOf('mode', 'size', 'handle');
const CREATING = { create: 1, attributes: {} };
const [PREVIOUS, UNLINKED] = [1, 4];

function batch(file, operation, buffers) {
  const requests = [{ file, id: 1, operation, ranges: [{ length: 1 }], buffers }];
  return ['BATCH_SUBMIT', { requests, synchronous: 1 }];
}

/** Of a batch, that of its one request. */
export async function statusOf(client, [name, input]) {
  const { status, completions } = await client.call(name, input);
  return completions ? statusName(completions[0].status) : status;
}

/** By the name of each request. */
export async function statusesOf(client, requests) {
  const statuses = {};
  for (const [name, request] of Object.entries(requests))
    statuses[name] = await statusOf(client, request);
  return statuses;
}

/** Those of the requests whose status is none of these. */
export async function exceptions(client, requests, ...expected) {
  const statuses = Object.entries(await statusesOf(client, requests));
  return Object.fromEntries(statuses.filter(([, status]) => !expected.includes(status)));
}

export function requestsOn(client, file) {
  const byte = client.link.register(Buffer.from('x'));
  const buffer = client.link.register(Buffer.alloc(4096));
  const reopening = (access) => ['OPEN', { claim: PREVIOUS, file, owner: 'again', access }];
  return {
    describing: {
      GETATTR_INLINE: ['GETATTR_INLINE', { file, wanted }],
      GETATTR_DIRECT: ['GETATTR_DIRECT', { file, wanted, buffer }],
      VERIFY: ['VERIFY', { file, attributes: {} }],
      NVERIFY: ['NVERIFY', { file, attributes: { size: 12345 } }],
      STAT: ['STAT', { file, path: [] }],
      ACCESS: ['ACCESS', { file, access: 1 }],
      GET_FSATTR: ['GET_FSATTR', { file }],
      OPENATTR: ['OPENATTR', { file }],
      RECALL_HANDLE: ['RECALL_HANDLE', { file, path: [] }],
      LIST_LOCKS: ['LIST_LOCKS', { file }],
    },
    syncing: { COMMIT: ['COMMIT', { file }] },
    using: {
      CACHE_HINT: ['CACHE_HINT', { file, pattern: 1 }],
      LOCKT: ['LOCKT', locking({ file })],
    },
    reading: {
      READ_INLINE: ['READ_INLINE', { file, length: 1 }],
      READ_DIRECT: ['READ_DIRECT', { file, length: 1, buffers: [buffer] }],
      FIND_DATA: ['FIND_DATA', { file }],
      'a batch read': batch(file, 1, [{ ...buffer, length: 1 }]),
      'a reclaim to read': reopening(Access.READ),
    },
    writing: {
      WRITE_INLINE: ['WRITE_INLINE', writing({ file }, 'x')],
      WRITE_DIRECT: ['WRITE_DIRECT', { file, length: 1, buffers: [byte] }],
      APPEND_INLINE: ['APPEND_INLINE', writing({ file }, 'x')],
      APPEND_DIRECT: ['APPEND_DIRECT', { file, stability: 2, length: 1, buffer: byte }],
      'a batch write': batch(file, 2, [byte]),
      'SETATTR of the size': ['SETATTR_INLINE', { file, attributes: { size: 1 } }],
      ALLOCATE: ['ALLOCATE', { file, length: 1 }],
      'a reclaim to write': reopening(Access.WRITE),
    },
    owning: {
      'SETATTR of the mode': ['SETATTR_INLINE', { file, attributes: { mode: 0o666 } }],
      'SETATTR of a time': [
        'SETATTR_INLINE',
        { file, attributes: { setModifyTime: { how: 2, time: { seconds: 1 } } } },
      ],
    },
    fencing: {
      CHANGE_FENCING_LIST: ['CHANGE_FENCING_LIST', { file, object: 1, allow: ['a'], deny: [] }],
      SET_FENCING_LIST: ['SET_FENCING_LIST', { file, object: 1, access: 1, update: 1, ids: [] }],
    },
  };
}

/**
 * Requests on `name` in the directory `file`. In this order they all succeed if it is a regular
 * file, and leave it one. `other` is a regular file, as `{ directory, name, file }`.
 */
export function requestsIn(client, file, name, other) {
  const opening = (others) => ['OPEN', { file, path: [name], owner: 'opener', ...others }];
  const buffers = [client.link.register(Buffer.alloc(4096))];
  return {
    finding: {
      LOOKUP: ['LOOKUP', { file, path: [name] }],
      STAT: ['STAT', { file, path: [name] }],
      'OPEN to read': opening({ access: Access.READ }),
    },
    listing: {
      READDIR_INLINE: ['READDIR_INLINE', { file, maxBytes: 4096, wanted }],
      READDIR_DIRECT: ['READDIR_DIRECT', { file, maxBytes: 4096, wanted, buffers }],
    },
    changing: {
      'OPEN to write': opening({ access: Access.WRITE }),
      'OPEN to empty': opening({ access: Access.READ, create: 1, attributes: { size: 0 } }),
      'RENAME from': ['RENAME', { source: file, oldName: name, file: other.directory, name: 'to' }],
      CREATE: ['CREATE', { file, name, type: Type.DIRECTORY, attributes: {} }],
      REMOVE: ['REMOVE', { file, name }],
      LINK: ['LINK', { source: other.file, file, name }],
      'RENAME to': ['RENAME', { source: other.directory, oldName: other.name, file, name }],
      'OPEN to create': opening({ access: Access.WRITE, ...CREATING }),
    },
    unnamed: {
      'OPEN with no name': ['OPEN', { claim: UNLINKED, file, owner: 'o', access: 3, ...CREATING }],
    },
  };
}

export const allOf = (groups) => Object.assign({}, ...Object.values(groups));
