import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';

import { connect } from 'dafs-native';
import t from 'tap';

import { startClient, startPair, temporaryDirectory } from '../support/fixtures.js';

t.test('stat gives what node:fs does', async (t) => {
  const { client, root } = await startPair(t);
  fs.writeFileSync(`${root}/file`, 'twelve bytes', { mode: 0o640 });
  fs.utimesSync(`${root}/file`, new Date(-86_400_123), 1_700_000_000.25);
  for (const path of ['file', '/']) {
    for (const bigint of [false, true]) {
      const local = fs.statSync(`${root}/${path}`, { bigint });
      const remote = await client.stat(path, { bigint });
      t.equal(Object.getPrototypeOf(remote), Object.getPrototypeOf(local));
      for (const key of [...Object.keys(local), 'atime', 'mtime', 'ctime', 'birthtime']) {
        if (key !== 'dev') t.strictSame(remote[key], local[key], key);
      }
    }
  }
});

t.test('names are bytes', async (t) => {
  const { client, root } = await startPair(t);
  const name = Buffer.from([0xc4, 0xe3, 0xff, 0x0a]);
  await client.writeFile(name, 'GBK');
  t.same(fs.readdirSync(root, 'buffer'), [name]);
  await client.writeFile('é'.repeat(127) + 'x', '255 bytes');
  await t.rejects(client.writeFile('é'.repeat(128), ''), { code: 'ENAMETOOLONG' });
  await t.rejects(client.stat('a/'.repeat(5000)), { code: 'ENAMETOOLONG' });
  await t.rejects(client.stat('a\0b'), { code: 'ERR_INVALID_ARG_VALUE' });
  await t.rejects(client.stat('\x1b[2J\n'), {
    message: "ENOENT: no such file or directory, stat '\\x1b[2J\\x0a'",
    errno: -2,
    path: '\x1b[2J\n',
    status: 'NOENT',
  });
});

t.test('no path leads out of the root', async (t) => {
  const { client, root, url } = await startPair(t);
  const outside = temporaryDirectory(t);
  fs.writeFileSync(`${outside}/secret`, 'outside');
  fs.mkdirSync(`${root}/a/b`, { recursive: true });
  fs.writeFileSync(`${root}/top`, 'top');
  fs.writeFileSync(`${root}/a/top`, 'inner');
  const links = {
    out: outside,
    up: `../../../../..${outside}`,
    rooted: '/top',
    deep: 'a/b',
    loop: 'loop',
  };
  for (const [name, target] of Object.entries(links)) fs.symlinkSync(target, `${root}/${name}`);

  for (const path of ['out/secret', 'up/secret', `../..${outside}/secret`]) {
    await t.rejects(client.readFile(path), { code: 'ENOENT' });
    await t.rejects(client.writeFile(path, 'changed'), { code: 'ENOENT' });
  }
  t.equal(await client.readFile('rooted', 'utf8'), 'top', 'an absolute link starts at the root');
  t.equal(await client.readFile('deep/../top', 'utf8'), 'inner');
  await t.rejects(client.stat('loop'), { code: 'ELOOP' });
  await t.rejects(client.stat('top/'), { code: 'ENOTDIR' });

  const inner = await startClient(t, `${url}/a`);
  t.equal(await inner.readFile('../../top', 'utf8'), 'inner', "a URL's directory is the root");
  await t.rejects(connect(`${url}/top`), { code: 'ENOTDIR' });
  await t.rejects(connect(`${url}/missing`), { code: 'ENOENT' });
});

t.test('an open file stays the same file, whatever happens to its name', async (t) => {
  const { client, root } = await startPair(t);
  await client.writeFile('name', 'first');
  const file = await client.open('name', 'r+');
  fs.rmSync(`${root}/name`);
  fs.writeFileSync(`${root}/name`, 'second');
  await file.write('F', 0);
  await file.sync();
  t.match(await file.stat(), { size: 5, nlink: 0 });
  t.same([await file.readFile('utf8'), await client.readFile('name', 'utf8')], ['First', 'second']);
});

t.test('a FIFO is never opened, since that could block', async (t) => {
  const { client, root } = await startPair(t);
  execFileSync('mkfifo', [`${root}/pipe`]);
  await t.rejects(client.open('pipe'), { code: 'ENXIO' });
  t.ok((await client.stat('pipe')).isFIFO());
});
