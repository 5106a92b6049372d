// One tree on every server, as a client finds it.
import * as fs from 'node:fs';

import t from 'tap';

import { connect } from 'dafs-native';

import { collectWarnings } from '../auth/setting.js';
import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startClient, startServer, until } from '../support/fixtures.js';
import { joinCell, outcomeOf, provide, startCell } from './cells.js';

/** /acme/src is on the first server, with lib of the second attached within it and also at /acme/opt/lib. */
async function startNested(t, options) {
  const made = await startCell(t, 3, options);
  const {
    cell,
    servers: [a, b],
  } = made;
  await provide(cell, a, 'src', { 'main.c': 'main', 'doc/': '' });
  await provide(cell, b, 'lib', { 'z.c': 'zlib', 'sub/': '' }, 'src/vendor/lib');
  await cell.attach('lib', '/opt/lib');
  return made;
}

const TREE = [
  'opt',
  'src',
  'opt/lib',
  'opt/lib/sub',
  'opt/lib/z.c',
  'src/doc',
  'src/main.c',
  'src/vendor',
  'src/vendor/lib',
  'src/vendor/lib/sub',
  'src/vendor/lib/z.c',
];

for (const transport of TRANSPORTS) {
  await t.test(`every server shows the same tree, over ${transport}`, async (t) => {
    const { servers, connect, warnings } = await startNested(t);
    for (const server of servers) {
      const client = await connect(server, '', { transport });
      t.strictSame(await client.readdir('/acme', { recursive: true }), TREE);
      t.equal(await client.readFile('/acme/src/vendor/lib/z.c', 'utf8'), 'zlib');
      t.ok((await client.readdir('/')).includes('acme'));
      t.match(await client.locate('/acme/opt/lib/sub'), {
        fileset: 'lib',
        server: servers[1].url,
        isReplica: false,
      });
      t.equal(await client.locate('/'), null);
    }
    t.strictSame(warnings, []);
  });

  await t.test(
    `registered memory serves every fileset without a copy, over ${transport}`,
    async (t) => {
      const {
        servers: [a, b, c],
        connect,
      } = await startNested(t);
      const data = [seededBytes(1 << 18, 1), seededBytes(1 << 18, 2)];
      a.write({ 'src/big': data[0] });
      b.write({ 'lib/big': data[1] });
      const client = await connect(c, '/acme', { transport });
      const files = [await client.open('src/big'), await client.open('opt/lib/big')];
      const buffer = client.allocate(1 << 19);
      for (const index of [0, 1, 0]) {
        await files[index].read(buffer, 0, 1 << 18, 0);
        t.ok(buffer.subarray(0, 1 << 18).equals(data[index]));
      }
      t.equal(client.stats().bytesCopied, 0);

      const requests = client.submitBatch(
        files.map((file, index) => ({
          file,
          op: 'read',
          ranges: [{ position: 0, length: 1 << 18 }],
          buffers: [buffer.fill(0).subarray(index << 18, (index + 1) << 18)],
        })),
      );
      t.throws(() => client.free(buffer), { code: 'EBUSY' });
      await Promise.all(requests.map((each) => each.wait()));
      t.ok(buffer.equals(Buffer.concat(data)), 'two servers can fill one buffer at the same time');
      client.free(buffer);
      await t.rejects(files[1].read(buffer, 0, 0, 0), { code: 'ERR_INVALID_STATE' });
    },
  );
}

await t.test('each kind of call follows a junction that the client has not seen', async (t) => {
  const {
    servers: [, b, c],
  } = await startNested(t);
  const at = '/acme/src/vendor/lib';
  const calls = {
    writeFile: (client) => client.writeFile(`${at}/new`, 'new'),
    appendFile: (client) => client.appendFile(`${at}/new`, 'er'),
    mkdir: (client) => client.mkdir(`${at}/p/q`, { recursive: true }),
    rename: (client) => client.rename(`${at}/new`, `${at}/p/moved`),
    link: (client) => client.link(`${at}/p/moved`, `${at}/linked`),
    symlink: (client) => client.symlink('linked', `${at}/soft`),
    chmod: (client) => client.chmod(`${at}/soft`, 0o600),
    truncate: (client) => client.truncate(`${at}/linked`, 4),
    setXattr: (client) => client.setXattr(`${at}/linked`, 'user.a', 'b'),
    copyFile: (client) => client.copyFile('/acme/src/main.c', `${at}/main.c`),
    cp: (client) => client.cp(`${at}/p`, '/acme/src/p', { recursive: true }),
    rm: (client) => client.rm(`${at}/p`, { recursive: true }),
    statfs: (client) => client.statfs(at),
    access: (client) => client.access(`${at}/z.c`),
    fence: (client) => client.fence(`${at}/z.c`, { allow: ['one'] }),
    async openUnlinked(client) {
      const file = await client.openUnlinked(at);
      await file.link(`${at}/named`);
    },
  };
  for (const [name, call] of Object.entries(calls)) {
    const client = await connect(c.url);
    t.equal(await outcomeOf(call(client)), 'ok', name);
    await client.close();
  }
  for (const flags of ['r+', 'a']) {
    const client = await startClient(t, `${c.url}/acme`);
    t.equal(await outcomeOf(client.open('src/main.c', flags)), 'ok', 'from within the cell');
    t.equal(await outcomeOf(client.open('new', 'w')), 'EROFS');
  }
  t.strictSame(b.list('lib'), ['linked', 'main.c', 'named', 'soft', 'sub', 'z.c']);
  t.match([b.text('lib/linked'), fs.statSync(b.path('lib/linked')).mode & 0o777], ['newe', 0o600]);
});

await t.test('the way is remembered', async (t) => {
  const {
    servers: [a, , c],
    connect,
  } = await startNested(t);
  const client = await connect(c);
  await client.stat('/acme/src/vendor/lib/z.c');
  const counts = () => [client, a.server, c.server].map((each) => each.stats().requests);
  const [own, ...others] = counts();
  await client.stat('/acme/src/vendor/lib/sub');
  t.strictSame(counts(), [own + 1, ...others]);
});

await t.test("'..' and symbolic links cross back", async (t) => {
  const {
    servers: [a, b, c],
    connect,
  } = await startNested(t);
  fs.symlinkSync('../../main.c', b.path('lib/up'));
  fs.symlinkSync('/opt/lib/z.c', a.path('src/absolute'));
  const client = await connect(c, '/acme');
  t.equal(await client.readFile('src/vendor/lib/sub/../../../main.c', 'utf8'), 'main');
  t.equal(await client.realpath('opt/lib/..'), '/opt');
  t.equal(await client.realpath('src/vendor/lib/up'), '/src/main.c');
  t.equal(await outcomeOf(client.stat('opt/lib/up')), 'ENOENT');
  t.equal(await client.readFile('src/absolute', 'utf8'), 'zlib');
  const inner = await connect(c, '/acme/opt/lib');
  t.strictSame(await inner.readdir('../..'), ['sub', 'up', 'z.c'], 'but not above the root');
});

await t.test('what cannot be done across or to a junction', async (t) => {
  const {
    cell,
    servers: [a, , c],
    connect,
  } = await startNested(t);
  await provide(cell, a, 'near', { file: '' });
  const client = await connect(c, '/acme');
  const plain = await connect(a);
  const unnamed = await client.openUnlinked('src');
  const refused = [
    ['EXDEV', client.rename('src/main.c', 'opt/lib/main.c')],
    ['EXDEV', client.link('src/main.c', 'src/vendor/lib/main.c')],
    ['EXDEV', client.rename('src/main.c', 'near/main.c')],
    ['EXDEV', plain.rename('src/main.c', 'main.c')],
    ['EXDEV', unnamed.link('near/named')],
    ['ENOENT', client.rename('src/main.c', 'opt/lib/none/main.c')],
    ['EBUSY', client.rmdir('src/vendor/lib')],
    ['EBUSY', client.rm('src/vendor', { recursive: true })],
    ['EBUSY', client.rename('src/vendor', 'src/other')],
    ['EBUSY', client.rename('src/doc', 'src/vendor/lib')],
    ['EBUSY', plain.rename('near', 'far')],
    ['EBUSY', plain.rmdir('acme')],
    ['EEXIST', client.mkdir('src/vendor/lib')],
    ['EEXIST', client.mkdir('src')],
    ['EEXIST', plain.mkdir('acme')],
    ['EISDIR', client.writeFile('src/vendor/lib', '')],
    ['EROFS', client.mkdir('more')],
    ['EROFS', client.writeFile('opt/file', '')],
    ['EPERM', client.mkdir('src/.dafs-cell')],
    ['ENOENT', client.stat('opt/none')],
  ].map(([code, call]) => [code, outcomeOf(call)]);
  for (const [index, [code, outcome]] of refused.entries())
    t.equal(await outcome, code, `case ${index}`);
  t.strictSame(await client.readdir('opt/lib'), ['sub', 'z.c']);
  await client.rename('opt/lib/z.c', 'src/vendor/lib/y.c');
  await t.rejects(cell.attach('src', 'opt/lib/sub/loop'), { code: 'ELOOP' });
  await t.rejects(cell.attach('near', 'src/main.c/x'), { code: 'ENOTDIR' });
});

await t.test('a listing shows a junction as the root of its fileset', async (t) => {
  const {
    servers: [, b, c],
    connect,
  } = await startNested(t);
  fs.chmodSync(b.path('lib'), 0o750);
  const client = await connect(c);
  for (const directory of ['/acme/opt', '/acme/src/vendor']) {
    const [{ stats }] = await client.readdir(directory, { withStats: true });
    t.match(stats, { mode: 0o40750, ino: fs.statSync(b.path('lib')).ino });
  }
});

await t.test('files of servers whose inode numbers are the same stay apart', async (t) => {
  const { cell, servers, connect } = await startCell(t, 2, { memory: true });
  const client = await connect(servers[0], '/acme');
  const all = [await client.stat('/')];
  for (const [index, server] of servers.entries()) {
    await cell.add(`f${index}`, server.url);
    await cell.attach(`f${index}`, `f${index}`);
    await client.writeFile(`f${index}/file`, 'data');
    all.push(await client.stat(`f${index}`), await client.stat(`f${index}/file`));
  }
  t.equal(new Set(all.map(({ dev, ino }) => `${dev} ${ino}`)).size, 5);
  await client.cp('f0/file', 'f1/file');
});

await t.test('a change shows at once, also to a client that remembers the way', async (t) => {
  const {
    cell,
    servers: [a, , c],
    connect,
  } = await startNested(t);
  const client = await connect(c, '/acme');
  const file = await client.open('src/vendor/lib/z.c');
  const directory = await client.open('src');
  await client.readdir('opt/lib');
  await cell.detach('src/vendor/lib');
  t.ok((await directory.stat()).isDirectory());
  t.equal(await outcomeOf(client.stat('src/vendor/lib/z.c')), 'ENOENT');
  t.strictSame(a.list('src/vendor'), [], 'the directory that was made for it has gone');
  t.equal(await file.readFile('utf8'), 'zlib', 'what is open stays open');

  await cell.detach('opt/lib');
  await provide(cell, c, 'other', { other: '' }, 'opt/lib');
  t.strictSame(await client.readdir('opt/lib'), ['other']);
  await cell.attach('other', 'src/doc');
  t.strictSame(await client.readdir('src/doc'), ['other']);
  await cell.detach('src/doc');
  t.strictSame(await client.readdir('src/doc'), [], 'a directory that was there before stays');
  await cell.detach('src');
  await cell.remove('src');
  t.equal(await outcomeOf(client.stat('src/main.c')), 'ENOENT');
  t.equal(await (await connect(a)).readFile('src/main.c', 'utf8'), 'main');
});

await t.test('a whole export can be a fileset, also at the top of the cell', async (t) => {
  const {
    cell,
    servers: [a, b],
    connect,
  } = await startCell(t, 2);
  a.write({ 'dir/file': 'one' });
  const early = await connect(a);
  const open = await early.open('dir/file', 'r+');
  await open.lock();
  await cell.add('all', a.url);
  await cell.attach('all', '/');
  for (const client of [early, await connect(a)]) {
    t.strictSame(await client.readdir('/'), ['acme', 'dir']);
    t.strictSame(await client.readdir('/acme'), ['dir']);
    await client.rename('dir', 'folder');
    await client.rename('/acme/folder', 'dir');
  }
  const other = await connect(b, '/acme');
  await t.rejects(
    (await other.open('dir/file', 'r+')).lock(),
    { code: 'EAGAIN' },
    'a lock from before holds',
  );
  await open.write('two', 0);
  t.equal(a.text('dir/file'), 'two');
});

await t.test('named exports, and a fileset that lies within another', async (t) => {
  const {
    file,
    cell,
    servers: [a],
    connect,
  } = await startCell(t, 1);
  a.write({ 'outer/inner/file': 'inner' });
  const b = await joinCell(t, file, {
    exports: { data: a.path('outer'), scratch: { memory: true } },
  });
  await cell.add('outer', b.at('data'));
  await cell.add('inner', b.at('data/inner'));
  await cell.attach('outer', 'outer');
  t.strictSame(await (await connect(b)).readdir('/'), ['acme', 'data', 'scratch']);
  const client = await connect(a, '/acme');
  t.match(await client.locate('outer/inner/file'), { fileset: 'inner' });
  t.equal(await outcomeOf(client.rename('outer/inner/file', 'outer/file')), 'EXDEV');
  await t.rejects(cell.add('hall', b.url), /not in one of the server's exports/);
  await t.rejects(cell.add('none', b.at('data/none')), /'\/data\/none' does not exist/);
  await t.rejects(cell.add('file', b.at('data/inner/file')), { code: 'ENOTDIR' });
  await t.rejects(
    cell.add('stranger', (await startServer(t)).url),
    /belongs to no cell; start it with --cell/,
  );
  await t.rejects(
    cell.add('foreign', (await startCell(t, 1)).servers[0].url),
    /belongs to another cell/,
  );
});

await t.test(
  'locks and fences keep their names, and a fence of a file system ends with the fileset',
  async (t) => {
    const {
      cell,
      servers: [a, , c],
      connect,
    } = await startNested(t);
    await provide(cell, a, 'near', { file: '' });
    const [ann, bob] = [
      await connect(c, '', { clientId: 'ann' }),
      await connect(a, '', { clientId: 'bob' }),
    ];
    await (await ann.open('/acme/src/main.c', 'r+')).lock();
    await t.rejects((await bob.open('/src/main.c', 'r+')).lock(), { holder: { clientId: 'ann' } });
    t.match(await ann.listLocks('/acme/src'), [{ path: '/acme/src/main.c', clientId: 'ann' }]);
    t.strictSame(await ann.listLocks('/acme'), []);
    await ann.fence('/acme/src', { allow: ['ann'], scope: 'filesystem' });
    for (const round of ['now', 'after a restart']) {
      t.strictSame(await bob.getFence('/src/doc', { scope: 'filesystem' }), ['ann'], round);
      t.equal(await outcomeOf(bob.readFile('/acme/src/main.c')), 'EFENCED');
      t.equal(await outcomeOf(bob.readFile('/acme/near/file')), 'ok');
      await a.stop();
      await a.start();
    }
  },
);

await t.test(
  "a client outlives the server that it began with, and waits for a fileset's",
  async (t) => {
    const {
      servers: [, b, c],
      connect,
    } = await startNested(t);
    const client = await connect(c, '/acme');
    await c.stop();
    t.equal(await client.readFile('src/main.c', 'utf8'), 'main');
    await b.stop();
    const reading = client.readFile('opt/lib/z.c', 'utf8');
    await b.start();
    t.equal(await reading, 'zlib');
  },
);

await t.test('a fileset that is out of reach is named in the error', async (t) => {
  const {
    cell,
    servers: [a, b],
    connect,
    warnings,
  } = await startNested(t);
  await b.stop();
  const client = await connect(a, '', { timeoutMs: 500 });
  await t.rejects(client.stat('/acme/opt/lib/z.c'), {
    code: 'ETIMEDOUT',
    message: new RegExp(`'lib' is out of reach at ${b.url}`),
  });
  await cell.attach('src', 'again');
  t.match(warnings, [new RegExp(`has not been told.*${b.url}`)]);
  t.match((await cell.status()).filesets[0], { name: 'lib', locations: [{ health: 'down' }] });
});

await t.test('servers go on without the repository, also after a restart', async (t) => {
  const warnings = collectWarnings(t);
  const {
    file,
    servers: [a, b],
    connect,
  } = await startNested(t, { cell: { pollMs: 20 } });
  fs.renameSync(file, `${file}.away`);
  await until(() => warnings.length >= 3);
  await b.stop();
  await b.start();
  t.equal(await (await connect(a)).readFile('/acme/opt/lib/z.c', 'utf8'), 'zlib');
  fs.renameSync(`${file}.away`, file);
  await until(() => warnings.some((each) => /is back/.test(each.message ?? each)));
});

await t.test('idle links are closed when there are many', async (t) => {
  const {
    cell,
    servers: [a],
  } = await startCell(t, 1, { memory: true });
  const client = await startClient(t, a.url, { transport: 'tcp' });
  const names = Array.from({ length: 140 }, (_, index) => `f${index}`);
  for (const name of names) await client.mkdir(name);
  for (const name of names) await cell.add(name, a.at(name));
  const file = await client.open('f0/open', 'w');
  for (const name of [...names, ...names]) await client.writeFile(`${name}/file`, name);
  await file.write('still open');
  await until(() => a.server.stats().sessions <= 129);
  t.equal(await client.readFile('f1/file', 'utf8'), 'f1');
});
