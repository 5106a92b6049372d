// Who may read, write and fence in each export.
import { constants } from 'node:fs';

import t from 'tap';

import { Access, bitmapOf, Files } from '../support/raw-peer.js';
import { allOf, exceptions, requestsIn, requestsOn } from './requests.js';
import { codeOf, sharedDirectory, startSite, STORES } from './users.js';

const ACCESS = { write: ['root', 'alice'], read: ['bob'], fence: ['warden'] };

/** What a client may do in a directory, as the letters of read, write and fence. */
async function rightsOf(client, directory) {
  const outcomes = {
    r: await codeOf(client.readdir(directory)),
    w: await codeOf(client.writeFile(`${directory}/${crypto.randomUUID()}`, '')),
    f: await codeOf(client.unfence(directory, { scope: 'filesystem' })),
  };
  const refusals = { r: 'EACCES', w: 'EACCES', f: outcomes.r === 'ok' ? 'EPERM' : 'EACCES' };
  return Object.entries(outcomes)
    .map(([right, code]) => (code === 'ok' ? right : code === refusals[right] ? '-' : code))
    .join('');
}

await t.test('lists are inherited, replaced whole, and matched by pattern', async (t) => {
  const exports = {
    inherits: sharedDirectory(t),
    replaces: { memory: true, access: { write: ['bob'] } },
    realm: { memory: true, access: { write: ['*@A.TEST'], fence: ['eve@A.TEST'] } },
    public: { memory: true, access: { read: ['*'] } },
    closed: { memory: true, access: {} },
  };
  const { join } = await startSite(t, { exports, access: ACCESS });
  const expected = {
    alice: 'rw- --- --- r-- ---',
    bob: 'r-- rw- --- r-- ---',
    warden: 'r-f --- --- r-- ---',
    root: 'rw- --- --- r-- ---',
    'eve@A.TEST': '--- --- rwf r-- ---',
    'alice@A.TEST': '--- --- rw- r-- ---',
    'eve@BA.TEST': '--- --- --- r-- ---',
    'eve@A.TEST.B': '--- --- --- r-- ---',
    Alice: '--- --- --- r-- ---',
    '*': '--- --- --- r-- ---',
  };
  for (const [name, rights] of Object.entries(expected)) {
    const client = await join(name);
    const found = [];
    for (const directory of Object.keys(exports)) found.push(await rightsOf(client, directory));
    t.equal(found.join(' '), rights, name);
  }
});

await t.test('the root shows the name of a forbidden export, and nothing of it', async (t) => {
  const exports = {
    open: { memory: true },
    shut: { root: sharedDirectory(t, 0o773), access: ACCESS },
  };
  const { join, joinRaw, url } = await startSite(t, { exports });
  const [alice, carol] = [await join('alice'), await join('carol')];
  await alice.symlink('/shut/secret', 'open/link');
  await alice.writeFile('shut/secret', 'x');
  for (const path of ['shut', 'shut/secret', 'shut/absent', 'open/../shut/secret', 'open/link'])
    t.equal(await codeOf(carol.stat(path)), 'EACCES', path);
  t.equal(await codeOf(join('carol', { url: `${url}/shut` })), 'EACCES', 'as the root of a URL');

  const raw = await joinRaw('carol');
  const page = { file: raw.root, maxBytes: 4096, wanted: bitmapOf('mode', 'handle') };
  const { entries } = await raw.ok('READDIR_INLINE', page);
  t.match(entries, [{ name: 'open' }, { name: 'shut', attributes: { mode: 0o755 } }]);
  t.strictSame(await new Files(raw).names(entries[1].attributes.handle), []);
});

await t.test('one who may not read the only export cannot connect', async (t) => {
  const { join } = await startSite(t, { memory: true, access: ACCESS });
  t.equal(await codeOf(join('carol')), 'EACCES');
});

for (const [store, newExport] of Object.entries(STORES)) {
  await t.test(`a handle that is passed on gives no right: ${store}`, async (t) => {
    const exports = { data: { ...newExport(t), access: ACCESS }, own: { memory: true } };
    const { join, joinRaw } = await startSite(t, { exports });
    // The files' own permissions refuse nothing here.
    const alice = await join('alice');
    await alice.mkdir('data/d');
    for (const name of ['a', 'b']) await alice.writeFile(`data/d/${name}`, 'data');
    for (const path of ['d', 'd/a', 'd/b']) await alice.chmod(`data/${path}`, 0o777);
    await alice.symlink('a', 'data/d/link');
    await alice.setXattr('data/d/a', 'user.note', 'note');
    await (await alice.open('data/d/a', 'r+')).lock({ position: 100, length: 1 });

    const giver = await joinRaw('alice');
    const [directory, file, second, link] = [
      await giver.lookUp('data', 'd'),
      await giver.lookUp('data', 'd', 'a'),
      await giver.lookUp('data', 'd', 'b'),
      await giver.lookUp('data', 'd', 'link'),
    ];
    const { file: attributes } = await giver.ok('OPENATTR', { file });
    const { file: note } = await giver.ok('LOOKUP', { file: attributes, path: ['user.note'] });

    function requestsOf(client) {
      const on = requestsOn(client, file);
      const within = requestsIn(client, directory, 'a', { directory, name: 'b', file: second });
      const opening = { file: attributes, path: ['user.note'], owner: 'o', access: Access.READ };
      const buffer = client.link.register(Buffer.alloc(64));
      const reads = {
        ...allOf([on.describing, on.syncing, on.using, on.reading, within.finding, within.listing]),
        LOOKUPP: ['LOOKUPP', { file: directory }],
        READLINK_INLINE: ['READLINK_INLINE', { file: link }],
        READLINK_DIRECT: ['READLINK_DIRECT', { file: link, buffer }],
        'list attributes': ['READDIR_INLINE', { file: attributes, maxBytes: 4096 }],
        'describe an attribute': ['GETATTR_INLINE', { file: note, wanted: bitmapOf('size') }],
        'open an attribute': ['OPEN', opening],
        'read an attribute': ['READ_INLINE', { file: note, length: 4 }],
        'reclaim an attribute': ['OPEN', { claim: 1, file: note, owner: 'p', access: Access.READ }],
      };
      const writes = {
        ...allOf([on.writing, on.owning]),
        'change an attribute': ['OPEN', { ...opening, access: Access.WRITE }],
        'replace an attribute': ['OPEN', { ...opening, create: 1, attributes: { size: 0 } }],
        'remove an attribute': ['REMOVE', { file: attributes, name: 'user.note' }],
        ...allOf([within.changing, within.unnamed]),
        // As on a read-only mount, a name that is taken would give EXIST.
        CREATE: ['CREATE', { ...within.changing.CREATE[1], name: 'new' }],
        REMOVE: ['REMOVE', { file: directory, name: 'new' }],
      };
      return { reads, writes, fences: on.fencing };
    }

    const carol = await joinRaw('carol');
    const refused = {
      ...allOf(requestsOf(carol)),
      GET_FENCING_LIST: ['GET_FENCING_LIST', { file }],
      "the export's fence list": ['GET_FENCING_LIST', { file: file.subarray(0, 16) }],
      'a link into her own export': [
        'LINK',
        { source: file, file: await carol.lookUp('own'), name: 'n' },
      ],
    };
    t.strictSame(await exceptions(carol, refused, 'ACCES'), {}, 'who is on no list');
    t.strictSame(await (await join('carol')).listLocks(), [], 'is shown no lock');

    for (const [name, fencing] of [
      ['bob', 'PERM'],
      ['warden', 'OK'],
    ]) {
      const client = await joinRaw(name);
      const { reads, writes, fences } = requestsOf(client);
      t.strictSame(await exceptions(client, reads, 'OK'), {}, `${name} reads`);
      t.strictSame(await exceptions(client, writes, 'ACCES'), {}, 'and changes nothing');
      t.strictSame(await exceptions(client, fences, fencing), {}, `fencing gives ${fencing}`);
    }
    const bob = await join('bob');
    t.match(await bob.listLocks(), [{ path: '/data/d/a' }]);
    t.equal(await codeOf(bob.access('data/d/a', constants.W_OK)), 'EACCES');
    t.equal(await codeOf((await bob.open('data/d/a')).lock()), 'EBADF', 'no write lock');
    t.strictSame((await alice.readdir('data/d')).sort(), ['a', 'b', 'link']);
    t.equal(await alice.readFile('data/d/a', 'utf8'), 'data');
    t.equal(String(await alice.getXattr('data/d/a', 'user.note')), 'note');

    const { writes, fences } = requestsOf(giver);
    t.strictSame(await exceptions(giver, fences, 'PERM'), {}, 'an owner is not on the fence list');
    t.strictSame(
      await exceptions(giver, writes, 'OK'),
      store === 'memory' ? { ALLOCATE: 'NOTSUPP' } : {},
      'a writer may write',
    );
  });
}

await t.test('an open for writing is not reclaimed by one who has left the list', async (t) => {
  const root = sharedDirectory(t);
  const first = await startSite(t, { root, access: ACCESS });
  const file = await (await first.join('alice')).open('file', 'w');
  await first.server.close();
  await startSite(t, { root, port: Number(new URL(first.url).port), access: { read: ['alice'] } });
  t.equal(await codeOf(file.write('x')), 'ESTALE');
});
