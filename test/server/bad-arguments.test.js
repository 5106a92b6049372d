// Each procedure, given bad names, bad handles or half a message, answers with a status.
import { seededBytes, temporaryDirectory } from '../support/fixtures.js';
import {
  bitmapOf,
  dialRaw,
  flipBit,
  PROCEDURES,
  startLoopbackServer,
  testStores,
  Type,
  TYPES,
} from '../support/raw-peer.js';

/** Arguments that would succeed, of each procedure that takes a handle. */
async function soundInputs({ client, files }) {
  const { root, link, little } = client;
  const file = await files.write('a', 'hello');
  const symlink = await files.create('link', Type.SYMLINK, { target: 'a' });
  const buffer = link.register(Buffer.alloc(4096));
  const attributes = { mode: 0o644, size: 5 };
  const data = { file, length: 8, data: '8 bytes.', stability: 2, buffer, buffers: [buffer] };
  const page = { file: root, maxBytes: 4096, wanted: bitmapOf('size'), buffers: [buffer] };
  return {
    ACCESS: { file, access: 1 },
    CACHE_HINT: { file },
    COMMIT: { file },
    CREATE: { file: root, name: 'made', type: Type.DIRECTORY, attributes: { mode: 0o700 } },
    FIND_DATA: { file },
    GET_FSATTR: { file, wanted: 1n },
    GETATTR_INLINE: { file, wanted: 1n },
    GETATTR_DIRECT: { file, wanted: 1n, buffer },
    LINK: { source: file, file: root, name: 'twin' },
    LOCKT: { file, type: 1, owner: 'four', length: 1 },
    SET_FENCING_LIST: { file, object: 1, access: 1, update: 1, ids: [] },
    LOOKUP: { file: root, path: ['link'] },
    LOOKUPP: { file: await files.makeDirectory('d') },
    NVERIFY: { file, attributes: { size: 0 } },
    OPEN: client.opening('a', { owner: 'four', create: 1, attributes: {} }),
    OPENATTR: { file },
    READDIR_INLINE: page,
    READDIR_DIRECT: page,
    READLINK_INLINE: { file: symlink },
    READLINK_DIRECT: { file: symlink, buffer },
    RENAME: { source: root, file: root, oldName: 'twin', name: 'went' },
    REMOVE: { file: root, name: 'went' },
    SETATTR_INLINE: { file, attributes },
    SETATTR_DIRECT: { file, buffer: link.register(TYPES.attributes.encode(attributes, little)) },
    VERIFY: { file, attributes },
    READ_INLINE: data,
    READ_DIRECT: data,
    WRITE_INLINE: data,
    WRITE_DIRECT: data,
    APPEND_INLINE: data,
    APPEND_DIRECT: data,
  };
}

testStores('only names are accepted as names', async (t, { client, files }) => {
  const file = await files.makeDirectory('d');
  const source = await files.write('a', '', file);
  await files.makeDirectory('e', file);
  const attempts = (name) => [
    ['LOOKUP', { file, path: [name] }],
    ['OPEN', client.opening(name, { file, create: 1, attributes: {} })],
    ['OPEN', client.opening(name, { file, create: 1, createMode: 2 })],
    ['CREATE', { file, name, type: Type.DIRECTORY, attributes: {} }],
    ['CREATE', { file, name, type: Type.SYMLINK, target: 'a', attributes: {} }],
    ['REMOVE', { file, name }],
    ['REMOVE', { file, name, mode: 1 }],
    ['LINK', { source, file, name }],
    ['RENAME', { source: file, file, oldName: 'a', name }],
    ['RENAME', { source: file, file, oldName: name, name: 'b' }],
  ];
  const invalid = ['', '.', '..', '/', 'e/x', '../x', 'a/', '\0', 'a\0'];
  for (const name of [...invalid, 'x'.repeat(256), 'x'.repeat(5000)]) {
    const statuses = [];
    for (const attempt of attempts(name)) statuses.push(await client.status(...attempt));
    const expected = statuses.map(() => (invalid.includes(name) ? 'INVAL' : 'NAMETOOLONG'));
    t.strictSame(statuses, expected, JSON.stringify(name.slice(0, 8)));
  }
  t.strictSame([await files.names(), await files.names(file)], [['d'], ['a', 'e']]);
});

testStores('a handle that is not good gets a status that says so', async (t, context) => {
  const { client, files, store, root } = context;
  const inputs = await soundInputs(context);
  const other = store === 'memory' ? { memory: true } : { root, stateDir: temporaryDirectory(t) };
  const { url } = await startLoopbackServer(t, other);
  const gone = await files.makeDirectory('gone');
  await client.ok('REMOVE', { file: client.root, name: 'gone' });
  const handles = {
    zeros: [Buffer.alloc(64), 'BADHANDLE'],
    "another server's": [(await (await dialRaw(t, url)).start()).root, 'BADHANDLE'],
    // The memory store cannot tell a handle that it never made from one of a removed file.
    changed: [flipBit(63)(Buffer.from(client.root)), store === 'memory' ? 'STALE' : 'BADHANDLE'],
    removed: [gone, 'STALE'],
  };
  for (const [label, [handle, expected]] of Object.entries(handles)) {
    const others = {};
    for (const [name, input] of Object.entries(inputs)) {
      for (const field of ['file', 'source'].filter((each) => each in input)) {
        const status = await client.status(name, { ...input, oldName: 'a', [field]: handle });
        if (status !== expected) others[`${name} ${field}`] = status;
      }
    }
    t.strictSame(others, {}, label);
  }
});

testStores('arguments that are cut short are invalid', async (t, context) => {
  const { client } = context;
  const inputs = await soundInputs(context);
  const requests = [{ ...inputs.READ_DIRECT, operation: 1, ranges: [{ length: 4096 }] }];
  for (const [name, input] of Object.entries({ ...inputs, BATCH_SUBMIT: { requests } })) {
    const bytes = PROCEDURES[name].arguments.encode(input, client.little);
    const statuses = new Set();
    for (let kept = 0; kept < bytes.length; kept += 8) {
      statuses.add(await client.status(name, bytes.subarray(0, kept)));
    }
    t.strictSame([...statuses, await client.status(name, bytes)], ['INVAL', 'OK'], name);
  }
  for (const name of ['HURRY_UP', 'CANCEL', 'DELEGRETURN']) {
    t.equal(await client.status(name, Buffer.alloc(0)), 'INVAL', name);
  }
});

testStores('randomly changed arguments are answered without a fault', async (t, context) => {
  const { client } = context;
  const statuses = new Set();
  for (const [name, input] of Object.entries(await soundInputs(context))) {
    // A changed buffer would name memory that is not there, and a changed type could make a device.
    if (name.endsWith('DIRECT') || name === 'CREATE') continue;
    if (name === 'SET_FENCING_LIST') continue; // it could fence off the requests after it
    const sound = PROCEDURES[name].arguments.encode(input, client.little);
    for (let round = 0; round < 20 && sound.length > 64; round++) {
      const [place, value] = seededBytes(2, name + round);
      const bytes = Buffer.from(sound);
      bytes[64 + (place % (bytes.length - 64))] = value;
      statuses.add(await client.status(name, bytes));
    }
  }
  t.notOk(statuses.has('SERVERFAULT') || statuses.has('CLOSED'), [...statuses].join(' '));
  t.ok(statuses.has('OK') && statuses.has('INVAL'), 'some get as far as the procedure');
});
