// Cells of running servers, and trees to put in them.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';

import { createCell, serve } from 'dafs-native';

import { MortalServer } from '../crash/mortal-server.js';
import { LISTEN } from '../support/environment.js';
import { seededBytes, startClient, temporaryDirectory } from '../support/fixtures.js';

export const outcomeOf = (promise) =>
  promise.then(
    () => 'ok',
    ({ code }) => code,
  );

export async function emptyCell(t, options) {
  const file = join(temporaryDirectory(t), 'cell.json');
  const warnings = [];
  const cell = await createCell(file, {
    name: 'acme',
    onWarning: (each) => warnings.push(each),
    ...options,
  });
  t.teardown(() => cell.close());
  return { file, cell, warnings };
}

function furnish(server, root) {
  const path = (name = '') => join(root, name);
  return Object.assign(server, {
    path,
    at: (name = '') => `${server.url}/${name}`,
    write(files) {
      for (const [name, data] of Object.entries(files)) {
        fs.mkdirSync(name.endsWith('/') ? path(name) : dirname(path(name)), { recursive: true });
        if (!name.endsWith('/')) fs.writeFileSync(path(name), data);
      }
    },
    text: (name) => fs.readFileSync(path(name), 'utf8'),
    list: (name) => fs.readdirSync(path(name)).sort(),
  });
}

/** A server in this process, which `stop()` and `start()` at one address. Only commands tell it of changes. */
export async function joinCell(t, repository, { cell, ...more } = {}) {
  const root = more.root ?? (more.memory || more.exports ? undefined : temporaryDirectory(t));
  const options = { ...LISTEN, stateDir: temporaryDirectory(t), ...more, root };
  const member = {
    options,
    async start(changes) {
      member.server = await serve({
        ...options,
        cell: { repository, pollMs: 3_600_000, ...cell },
        ...changes,
      });
      member.url = member.server.url;
      options.port = Number(new URL(member.url).port);
    },
    stop: () => member.server.close(),
  };
  await member.start();
  t.teardown(() => member.stop());
  return furnish(member, root);
}

/** `options` are those of every server, or a list with those of each. */
export async function startCell(t, count, options = {}) {
  const made = await emptyCell(t);
  const servers = [];
  for (let index = 0; index < count; index++)
    servers.push(await joinCell(t, made.file, Array.isArray(options) ? options[index] : options));
  return {
    ...made,
    servers,
    connect: ({ url }, path = '', more = {}) => startClient(t, url + path, more),
  };
}

/** Its servers are processes. */
export async function startMortalCell(t, count, options = {}) {
  const made = await emptyCell(t);
  const start = async () => {
    const server = await new MortalServer(t, { ...options, cell: made.file }).start();
    return furnish(server, server.root);
  };
  return { ...made, servers: await Promise.all(Array.from({ length: count }, start)) };
}

/** Makes a fileset of these files on a server, and attaches it under its name. */
export async function provide(cell, server, name, files = {}, path = name) {
  server.write({ [`${name}/`]: '' });
  server.write(
    Object.fromEntries(Object.entries(files).map(([each, data]) => [`${name}/${each}`, data])),
  );
  await cell.add(name, server.at(name));
  if (path !== null) await cell.attach(name, path);
}

const python = (code, ...args) =>
  execFileSync('/usr/bin/python3', ['-ISc', code, ...args], { encoding: 'latin1' });

/** One of everything that a copy has to keep. */
export function writeOddTree(root) {
  const at = (name) => join(root, name);
  fs.mkdirSync(at('deep/er/still'), { recursive: true });
  fs.mkdirSync(at('closed'));
  fs.writeFileSync(at('empty'), '');
  fs.writeFileSync(at('closed/inside'), 'inside', { mode: 0o400 });
  fs.writeFileSync(at('deep/er/large'), seededBytes(3_000_001));
  fs.writeFileSync(
    Buffer.concat([Buffer.from(`${root}/`), Buffer.from([0xff, 0x0a, 0x25])]),
    'odd name',
  );
  fs.linkSync(at('deep/er/large'), at('again'));
  fs.symlinkSync('/etc/passwd', at('deep/outward'));
  fs.symlinkSync('nowhere', at('dangling'));
  const sparse = fs.openSync(at('sparse'), 'w');
  fs.writeSync(sparse, seededBytes(65536), 0, 65536, 2 ** 30);
  fs.ftruncateSync(sparse, 2 ** 33);
  fs.closeSync(sparse);
  python(
    `import os, sys
os.chdir(sys.argv[1])
os.mkfifo('pipe')
os.setxattr('again', 'user.origin', bytes(range(256)))
os.setxattr('deep', 'user.empty', b'')
os.setxattr('.', 'user.top', b'top')
if os.getuid() == 0:
    os.chown('empty', 1234, 5678)
    os.lchown('dangling', 4321, 8765)
os.chmod('empty', 0o6755)
os.chmod('closed', 0o555)
os.chmod('.', 0o751)
for index, name in enumerate(['again', 'dangling', 'deep/er', 'pipe', '.']):
    os.utime(name, ns=(10**18, 1234567890123456789 + index), follow_symlinks=False)`,
    root,
  );
}

/** All of a tree that a copy has to keep, as one line for each path. */
export function describeTree(root) {
  const text = python(
    `import hashlib, os, stat, sys
os.chdir(sys.argv[1])
first = {}
def data(path, size):
    fd, at, sums = os.open(path, os.O_RDONLY), 0, []
    while at < size:
        try: start = os.lseek(fd, at, os.SEEK_DATA)
        except OSError: break
        at = os.lseek(fd, start, os.SEEK_HOLE)
        sums.append((start, at, hashlib.md5(os.pread(fd, at - start, start)).hexdigest()))
    os.close(fd)
    return size, sums
def show(path):
    s = os.lstat(path)
    line = [path, oct(s.st_mode), s.st_uid, s.st_gid, s.st_mtime_ns]
    line += [(n, os.getxattr(path, n, follow_symlinks=False).hex()) for n in sorted(os.listxattr(path, follow_symlinks=False))]
    if stat.S_ISLNK(s.st_mode): line.append(os.readlink(path))
    if stat.S_ISREG(s.st_mode): line += [s.st_nlink, first.setdefault(s.st_ino, path), data(path, s.st_size)]
    print(line)
    if stat.S_ISDIR(s.st_mode):
        for name in sorted(os.listdir(path)): show(path + b'/' + name)
show(b'.')`,
    root,
  );
  return text.split('\n');
}

export const digestOf = (data) => createHash('md5').update(data).digest('hex');
