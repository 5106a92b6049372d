// Nothing leaves an export. The caller is root, so no permission stands in for a missing guard.
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';

import { serve } from 'dafs-native';
import t from 'tap';

import { needs, needsRoot } from '../support/environment.js';
import { plainEnvironment, temporaryDirectory } from '../support/fixtures.js';
import { Access, Files, Type } from '../support/raw-peer.js';
import { allOf, exceptions, requestsIn, requestsOn, statusesOf } from './requests.js';
import { codeOf, startSite } from './users.js';

const SECRET = 'kept outside';

/** An export with a neighbour, `outside`. `isUntouched()` says that nothing there has changed. */
async function startBeside(t) {
  const parent = temporaryDirectory(t);
  const [root, outside] = [`${parent}/export`, `${parent}/outside`];
  for (const directory of [root, outside]) fs.mkdirSync(directory);
  for (const name of ['file', 'only outside']) fs.writeFileSync(`${outside}/${name}`, SECRET);
  fs.writeFileSync(`${root}/other`, 'other');
  const state = () =>
    ['.', ...fs.readdirSync(outside)]
      .map((name) => `${name} ${fs.statSync(`${outside}/${name}`, { bigint: true }).ctimeNs}`)
      .join();
  const before = state();
  const site = await startSite(t, { root });
  const client = await site.joinRaw('root');
  const other = { directory: client.root, name: 'other', file: await client.lookUp('other') };
  return { ...site, parent, outside, client, other, isUntouched: () => state() === before };
}

await t.test('dots and slashes are no names', async (t) => {
  const { client, other, outside, parent, join, isUntouched } = await startBeside(t);
  const names = ['..', '.', '', '../outside/file', `${outside}/file`, 'other/', '..\0', 'other\0x'];
  for (const name of names) {
    const { finding, changing } = requestsIn(client, client.root, name, other);
    t.strictSame(
      await exceptions(client, allOf([finding, changing]), 'INVAL'),
      {},
      JSON.stringify(name),
    );
  }
  const path = ['..', 'outside', 'file'];
  for (const name of ['LOOKUP', 'STAT', 'OPEN'])
    t.equal(await client.status(name, client.opening('', { path })), 'INVAL', name);
  t.equal(await client.status('LOOKUPP', { file: client.root }), 'NOENT');
  const real = await join('root');
  t.strictSame(await real.readdir('../..'), ['other']);
  t.equal(await codeOf(real.readFile('../outside/file')), 'ENOENT');
  t.strictSame(fs.readdirSync(parent), ['export', 'outside']);
  t.ok(isUntouched());
});

await t.test('no request follows a link', async (t) => {
  const { client, other, root, outside, join, isUntouched } = await startBeside(t);
  const links = {
    directory: outside,
    relative: '../outside',
    file: `${outside}/file`,
    dangling: `${outside}/new`,
  };
  const real = await join('root');
  for (const [name, target] of Object.entries(links)) {
    fs.symlinkSync(target, `${root}/${name}`);
    const link = await client.lookUp(name);
    const through = {
      ...allOf(requestsIn(client, link, 'file', other)),
      'LOOKUP by two names': ['LOOKUP', { file: client.root, path: [name, 'file'] }],
      'STAT by two names': ['STAT', { file: client.root, path: [name, 'file'] }],
      'OPEN by two names': ['OPEN', client.opening('', { path: [name, 'file'] })],
      OPEN: ['OPEN', client.opening(name)],
      'OPEN to make': ['OPEN', client.opening(name, { create: 1, attributes: { size: 0 } })],
      LOOKUPP: ['LOOKUPP', { file: link }],
    };
    const on = requestsOn(client, link);
    const refused = allOf([through, on.reading, on.writing]);
    t.strictSame(await exceptions(client, refused, 'SYMLINK', 'NOTDIR'), {}, name);

    // These are about the link itself, if they are about anything.
    await statusesOf(client, allOf([on.describing, on.syncing, on.using, on.owning]));
    await client.call('SETATTR_INLINE', { file: link, attributes: { owner: '1' } });
    const { file: attributes } = await client.ok('OPENATTR', { file: link });
    for (const each of ['user.a', 'trusted.a'])
      await new Files(client).write(each, 'x', attributes).catch(() => {});
    await client.ok('LINK', { source: link, file: client.root, name: 'twin' });
    t.ok(fs.lstatSync(`${root}/twin`).isSymbolicLink());
    await client.ok('RENAME', {
      source: client.root,
      oldName: 'twin',
      file: client.root,
      name: 'gone',
    });
    await client.ok('REMOVE', { file: client.root, name: 'gone' });
    t.equal(await codeOf(real.stat(name)), 'ENOENT', 'a client follows it within the export');
  }
  t.ok(isUntouched());
});

await t.test('a handle stays behind when its directory leaves', async (t) => {
  const { client, other, root, parent } = await startBeside(t);
  fs.mkdirSync(`${root}/d`);
  fs.writeFileSync(`${root}/d/file`, SECRET);
  const [directory, file] = [await client.lookUp('d'), await client.lookUp('d', 'file')];
  const requests = {
    ...allOf(requestsOn(client, file)),
    ...allOf(requestsIn(client, directory, 'file', other)),
    LOOKUPP: ['LOOKUPP', { file: directory }],
    'a link to it': ['LINK', { source: file, file: client.root, name: 'back' }],
    'RECALL_HANDLE through the link': ['RECALL_HANDLE', { file, path: ['d', 'file'] }],
  };
  delete requests.LIST_LOCKS; // which goes by the server's records, and does not touch the file
  fs.renameSync(`${root}/d`, `${parent}/d`);
  t.strictSame(await exceptions(client, requests, 'STALE'), {});
  fs.symlinkSync(`${parent}/d`, `${root}/d`);
  t.strictSame(await exceptions(client, requests, 'STALE'), {}, 'with a link in its place');
  const recall = { file, path: ['..', 'd', 'file'] };
  t.equal(await client.status('RECALL_HANDLE', recall), 'STALE');
});

await t.test('a directory that is swapped for a link during calls', async (t) => {
  const { client, root, parent, outside, isUntouched } = await startBeside(t);
  fs.mkdirSync(`${root}/d`);
  fs.writeFileSync(`${root}/d/file`, 'inside');
  const directory = await client.lookUp('d');
  fs.symlinkSync(outside, `${parent}/link`);
  const program = `
    const { renameSync } = require('node:fs');
    const visit = (name) => (renameSync(name, 'export/d'), renameSync('export/d', name));
    renameSync('export/d', 'd');
    console.log('swapping');
    for (const parent = process.ppid; process.ppid === parent; ) visit('link'), visit('d');`;
  const swapper = spawn(process.execPath, ['-e', program], {
    cwd: parent,
    env: plainEnvironment(),
  });
  await once(swapper.stdout, 'data');

  const seen = { OK: 0, SYMLINK: 0, STALE: 0, NOENT: 0 };
  const leaks = new Set();
  const call = async (name, input) => {
    const reply = await client.call(name, input);
    seen[reply.status]++;
    if (reply.body.includes(SECRET) || reply.body.includes('only outside')) leaks.add(name);
    return reply;
  };
  try {
    for (let round = 0; round < 150 || seen.OK < 100 || seen.SYMLINK < 20; round++) {
      const making = round % 8 === 0 && { create: 1, attributes: {} };
      const open = await call('OPEN', client.opening('', { path: ['d', 'file'], ...making }));
      if (open.status === 'OK') {
        await call('READ_INLINE', { ...open, length: 100 });
        await call('WRITE_INLINE', { ...open, length: 1, data: 'i' });
        await call('CLOSE', open);
      }
      for (const [file, path] of [
        [client.root, ['d', 'only outside']],
        [directory, ['only outside']],
      ])
        if ((await call('STAT', { file, path })).status === 'OK') leaks.add('STAT');
      await call('READDIR_INLINE', { file: directory, maxBytes: 4096 });
      await call('SETATTR_INLINE', { file: directory, attributes: { mode: 0o755 } });
      await call('REMOVE', { file: directory, name: 'only outside' });
    }
  } finally {
    swapper.kill('SIGKILL');
    await once(swapper, 'close');
  }
  t.strictSame([...leaks], [], JSON.stringify(seen));
  t.ok(isUntouched());
});

await t.test('a handle cannot be made up', async (t) => {
  const { client, other, root, outside, joinRaw } = await startBeside(t);
  const refusals = ['BADHANDLE', 'STALE'];
  const expectRefused = async (raw, file, what) => {
    const requests = allOf({ ...requestsOn(raw, file), ...requestsIn(raw, file, 'file', other) });
    t.strictSame(await exceptions(raw, requests, ...refusals), {}, what);
  };
  const withInode = Buffer.from(other.file);
  t.equal(withInode.readBigUInt64LE(16), fs.statSync(`${root}/other`, { bigint: true }).ino);
  withInode.writeBigUInt64LE(fs.statSync(`${outside}/file`, { bigint: true }).ino, 16);
  await expectRefused(client, withInode, 'another inode');
  await expectRefused(client, Buffer.alloc(64), 'zeros');
  const neighbour = await (await startSite(t, { root: outside })).joinRaw('root');
  const foreign = await neighbour.lookUp('file');
  await expectRefused(client, foreign, "another server's");
  await expectRefused(
    client,
    Buffer.concat([other.file.subarray(0, 8), foreign.subarray(8)]),
    'with our start',
  );

  const inMemory = await (await startSite(t, { memory: true })).joinRaw('root');
  for (const raw of [await joinRaw('root'), inMemory]) {
    const file = await new Files(raw).write('altered', 'x');
    const { file: attributes } = await raw.ok('OPENATTR', { file });
    const statuses = new Set();
    for (const handle of [file, attributes]) {
      for (let at = 0; at < handle.length; at++) {
        const altered = Buffer.from(handle).fill(handle[at] ^ 1, at, at + 1);
        statuses.add(await raw.status('GETATTR_INLINE', { file: altered }));
      }
    }
    t.strictSame(
      [...statuses].filter((each) => ![...refusals, 'FHEXPIRED'].includes(each)),
      [],
    );
  }
});

await t.test('FIFOs, sockets and devices are never opened', async (t) => {
  const { client, root, join } = await startBeside(t);
  const real = await join('root');
  const names = ['fifo', 'socket'];
  execFileSync('mkfifo', [`${root}/fifo`]);
  const listener = createServer().listen(`${root}/socket`);
  t.teardown(() => listener.close());
  await once(listener, 'listening');
  if (!needsRoot()) {
    // The numbers of /dev/zero, which would open and give data.
    await new Files(client).create('device', Type.CHARACTER_DEVICE, {
      device: { major: 1, minor: 5 },
    });
    names.push('device');
  }
  // Each waits in open(2) until somebody opens the other end, however briefly.
  execFileSync('mkfifo', [`${root}/read`, `${root}/written`]);
  const waiters = ['< read', '> written'].map((end) =>
    spawn('sh', ['-c', `echo; : ${end}`], { cwd: root }),
  );
  t.teardown(() => waiters.forEach((waiter) => waiter.kill('SIGKILL')));
  await Promise.all(waiters.map(({ stdout }) => once(stdout, 'data')));

  for (const name of [...names, 'read', 'written']) {
    const file = await client.lookUp(name);
    const on = requestsOn(client, file);
    const opens = {
      'OPEN to read': ['OPEN', client.opening(name, { access: Access.READ })],
      'OPEN to write': ['OPEN', client.opening(name, { access: Access.WRITE })],
      'OPEN to empty': ['OPEN', client.opening(name, { create: 1, attributes: { size: 0 } })],
      CACHE_HINT: on.using.CACHE_HINT,
    };
    const refused = allOf([opens, on.reading, on.writing, on.syncing]);
    t.strictSame(await exceptions(client, refused, 'NXIO'), {}, name);
    const within = allOf(requestsIn(client, file, 'a', { directory: file, name: 'b', file }));
    t.strictSame(await exceptions(client, within, 'NOTDIR'), {});
    const allowed = allOf([on.describing, on.owning, on.fencing, { LOCKT: on.using.LOCKT }]);
    t.strictSame(await exceptions(client, allowed, 'OK'), {});
    await real.link(name, 'twin');
    await real.writeFile('replaced', '');
    await real.rename('twin', 'replaced');
    await real.unlink('replaced');
    t.equal(await codeOf(real.copyFile(name, 'copy')), 'ENXIO');
  }
  await real.readdir('/', { withStats: true });
  t.strictSame(
    waiters.map(({ exitCode }) => exitCode),
    [null, null],
    'the other ends still wait',
  );
});

await t.test('a password file or keytab within reach of clients is refused', async (t) => {
  const parent = temporaryDirectory(t);
  const root = `${parent}/export`;
  fs.mkdirSync(`${root}/sub`, { recursive: true });
  for (const path of [`${root}/sub/secret`, `${parent}/secret`, `${root}ed`])
    fs.writeFileSync(path, '');
  fs.symlinkSync('export/sub', `${parent}/inward`);
  fs.symlinkSync('..', `${root}/outward`);
  fs.symlinkSync('export/outward/secret', `${parent}/roundabout`);
  const refused = { name: 'TypeError', message: /inside the export/ };
  const start = (options) =>
    serve({ exports: { a: { memory: true }, b: root }, port: 0, ...options }).then((server) =>
      server.close(),
    );
  const paths = [
    'export/sub/secret',
    'inward/secret',
    'inward/../sub/secret',
    'export/outward/secret',
    'roundabout',
  ];
  for (const path of paths)
    await t.rejects(start({ auth: { passwordFile: `${parent}/${path}` } }), refused, path);
  await t.rejects(start({ stateDir: `${root}/outward/state` }), refused, 'and so is the state');
  await start({ auth: { passwordFile: `${root}ed` } });
  await start({ auth: { passwordFile: `${root}/../secret` } });

  // A keytab is opened before the exports are, and needs a key of the service.
  const text = (string) => Buffer.concat([Buffer.of(0, string.length), Buffer.from(string)]);
  const name = [
    Buffer.of(0, 2),
    ...['A.TEST', 'dafs', 'localhost'].map(text),
    Buffer.of(0, 0, 0, 1),
  ];
  const entry = Buffer.concat([...name, Buffer.of(0, 0, 0, 0, 1, 0, 17, 0, 16), randomBytes(16)]);
  const keytab = `${root}/keytab`;
  fs.writeFileSync(keytab, Buffer.concat([Buffer.of(5, 2, 0, 0, 0, entry.length), entry]));
  await t.test('a keytab', { skip: needs({ 'krb5-user': 'kinit' }) }, async (t) => {
    await t.rejects(start({ auth: { kerberos: { keytab } } }), refused);
    for (const name of [keytab, `FILE:${keytab}`]) {
      process.env.KRB5_KTNAME = name;
      await t.rejects(start({ auth: { kerberos: true } }), refused, "also the system's");
    }
  });
});
