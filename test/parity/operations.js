// Random operations on a small tree. Each is [name, ...arguments], and runs on either side.
import { constants } from 'node:fs';

import fc from 'fast-check';

import { seededBytes } from '../support/fixtures.js';

const {
  O_RDONLY,
  O_WRONLY,
  O_RDWR,
  O_CREAT,
  O_EXCL,
  O_TRUNC,
  O_APPEND,
  O_NOFOLLOW,
  O_DIRECTORY,
  O_DSYNC,
} = constants;

const weighted = (...pairs) =>
  fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const among = (...values) => fc.constantFrom(...values);

// Paths are Latin-1 strings that stand for bytes. '\xff' is not UTF-8.
const name = weighted(
  [40, among('a', 'b', 'c')],
  [4, among('\xff', 'd \n')],
  [1, among('n'.repeat(255), 'n'.repeat(256))],
);
const names = weighted(
  [5, fc.tuple(name)],
  [4, fc.tuple(name, name)],
  [1, fc.tuple(name, name, name)],
);
const plainPath = names.map((each) => each.join('/'));
// node:fs has no root to stop at, so no path or link may lead above the directory that it starts in.
const path = weighted(
  [8, plainPath],
  [2, fc.tuple(plainPath, among('/', '//', '/.', '/./b')).map((parts) => parts.join(''))],
);
const upPath = fc.tuple(name, among('/..', '/../a', '/../b/')).map((parts) => parts.join(''));
const anyPath = weighted([12, path], [1, upPath]);
const target = weighted(
  [8, plainPath],
  [1, plainPath.map((each) => `${each}/`)],
  [1, name.map((each) => `./${each}`)],
);
// The recursive calls of node:fs take paths for text.
const textPath = fc
  .array(among('a', 'b', 'c'), { minLength: 1, maxLength: 3 })
  .map((each) => each.join('/'));

const length = weighted(
  [6, fc.nat(40)],
  [2, fc.integer({ min: 7900, max: 8300 })],
  [1, fc.nat(100_000)],
);
const data = fc.record({ length, seed: fc.nat(99) });
const position = weighted([1, fc.constant(null)], [2, length]);
// In a sticky directory that others may write, results depend on the fs.protected_* settings.
const mode = among(0o700, 0o755, 0o777, 0o1755, 0o2750, 0o4711);
const seconds = among(0, 1, 1e9, 1_234_567_890.25, 4e9);
const id = process.getuid() === 0 ? among(-1, 0, 1234) : fc.constant(-1);
const slot = fc.nat(1);
const flags = weighted(
  [3, among('r', 'r+', 'w', 'w+', 'wx', 'a', 'a+', 'ax', 'rs+')],
  [
    1,
    among(
      O_RDONLY | O_CREAT,
      O_WRONLY | O_TRUNC,
      O_RDWR | O_APPEND,
      O_RDWR | O_CREAT | O_NOFOLLOW,
      O_RDONLY | O_NOFOLLOW,
      O_RDONLY | O_DIRECTORY,
      O_RDWR | O_CREAT | O_DSYNC,
      O_RDWR | O_EXCL,
    ),
  ],
);

export const bytesOf = ({ length: bytes, seed }) => seededBytes(bytes, seed);

/** What must be the same in two Stats. A directory's size and links depend on the file system. */
export function essence(stats) {
  const { mode: bits, uid, gid, size, nlink } = stats;
  return stats.isDirectory() ? { bits, uid, gid } : { bits, uid, gid, size, nlink };
}

const times = ({ atimeMs, mtimeMs }) => ({ atimeMs, mtimeMs });
const latin1 = (bytes) => bytes.toString('latin1');
const describeEntry = (entry) => [
  latin1(entry.name),
  entry.isFile(),
  entry.isDirectory(),
  entry.isSymbolicLink(),
];
const onFile =
  (work) =>
  (side, index, ...rest) =>
    side.files[index] && work(side.files[index], ...rest);

/** [weight, arguments, what to do]. A side has `fs`, `at` for paths, and its open `files`. */
const OPERATIONS = {
  mkdir: [8, [anyPath, mode], ({ fs, at }, p, bits) => fs.mkdir(at(p), bits)],
  mkdirAll: [
    3,
    [textPath],
    async ({ fs, text, relative }, p) => relative(await fs.mkdir(text(p), { recursive: true })),
  ],
  rmdir: [2, [anyPath], ({ fs, at }, p) => fs.rmdir(at(p))],
  unlink: [2, [anyPath], ({ fs, at }, p) => fs.unlink(at(p))],
  rm: [
    1,
    [textPath, fc.record({ force: fc.boolean(), recursive: fc.boolean() })],
    ({ fs, text }, p, options) => fs.rm(text(p), options),
  ],
  rename: [5, [anyPath, anyPath], ({ fs, at }, from, to) => fs.rename(at(from), at(to))],
  link: [3, [anyPath, anyPath], ({ fs, at }, from, to) => fs.link(at(from), at(to))],
  symlink: [
    4,
    [target, anyPath],
    ({ fs, at }, text, p) => fs.symlink(Buffer.from(text, 'latin1'), at(p)),
  ],
  readlink: [1, [anyPath], ({ fs, at }, p) => fs.readlink(at(p), 'buffer')],
  realpath: [
    2,
    [anyPath],
    async ({ fs, at, relative }, p) => relative(await fs.realpath(at(p), 'latin1')),
  ],
  stat: [2, [anyPath], async ({ fs, at }, p) => essence(await fs.stat(at(p)))],
  lstat: [2, [anyPath], async ({ fs, at }, p) => essence(await fs.lstat(at(p), { bigint: true }))],
  access: [1, [anyPath, fc.nat(7)], ({ fs, at }, p, bits) => fs.access(at(p), bits)],
  readdir: [2, [anyPath], ({ fs, at }, p) => fs.readdir(at(p), 'buffer')],
  opendir: [
    1,
    [anyPath],
    async ({ fs, at }, p) => {
      const entries = [];
      for await (const entry of await fs.opendir(at(p), { encoding: 'buffer' }))
        entries.push(describeEntry(entry));
      return entries.sort();
    },
  ],
  chmod: [
    1,
    [anyPath, weighted([3, mode], [1, fc.constant(process.getuid() === 0 ? 0o644 : 0o744)])],
    ({ fs, at }, p, bits) => fs.chmod(at(p), bits),
  ],
  chown: [1, [anyPath, id, id], ({ fs, at }, p, uid, gid) => fs.chown(at(p), uid, gid)],
  lchown: [1, [anyPath, id, id], ({ fs, at }, p, uid, gid) => fs.lchown(at(p), uid, gid)],
  utimes: [
    1,
    [anyPath, seconds, seconds],
    async ({ fs, at }, p, a, m) => {
      await fs.utimes(at(p), a, new Date(m * 1000));
      return times(await fs.stat(at(p)));
    },
  ],
  lutimes: [
    1,
    [plainPath, seconds, seconds],
    async ({ fs, at }, p, a, m) => {
      await fs.lutimes(at(p), a, m);
      return times(await fs.lstat(at(p)));
    },
  ],
  truncate: [2, [anyPath, length], ({ fs, at }, p, size) => fs.truncate(at(p), size)],
  readFile: [3, [anyPath], ({ fs, at }, p) => fs.readFile(at(p))],
  writeFile: [
    8,
    [anyPath, data, among('w', 'w', 'wx', 'r+', 'a', 'r')],
    ({ fs, at }, p, content, flag) => fs.writeFile(at(p), bytesOf(content), { flag }),
  ],
  appendFile: [
    2,
    [anyPath, data],
    ({ fs, at }, p, content) => fs.appendFile(at(p), bytesOf(content)),
  ],
  copyFile: [
    2,
    [anyPath, anyPath, fc.nat(1)],
    async ({ fs, at }, from, to, bits) => {
      // Given a directory, node:fs deletes the destination before it fails. We leave it.
      const source = await fs.stat(at(from));
      // Whether a copy gets the owner of its original depends on the version of Node.
      const isOurs = source.uid === process.getuid() && source.gid === process.getgid();
      if (source.isFile() && isOurs && (source.mode & 0o6000) === 0)
        await fs.copyFile(at(from), at(to), bits);
    },
  ],
  open: [
    8,
    [slot, anyPath, flags],
    async ({ fs, at, files }, index, p, how) => {
      const file = await fs.open(at(p), how, 0o750);
      if ((await file.stat()).isDirectory()) {
        // The server holds no directory open, so ours would not outlive its name.
        await file.sync();
        return file.read(Buffer.alloc(1)).finally(() => file.close());
      }
      await files[index]?.close();
      files[index] = file;
    },
  ],
  read: [
    3,
    [slot, length, position],
    onFile((file, bytes, from) => file.read(Buffer.alloc(bytes + 1), 0, bytes + 1, from)),
  ],
  write: [
    4,
    [slot, data, position],
    onFile((file, content, from) => file.write(bytesOf(content), 0, content.length, from)),
  ],
  readv: [
    1,
    [slot, length, length, position],
    onFile((file, a, b, from) => file.readv([Buffer.alloc(a), Buffer.alloc(b + 1)], from)),
  ],
  writev: [
    1,
    [slot, data, data, position],
    onFile((file, a, b, from) => file.writev([bytesOf(a), Buffer.from('x'), bytesOf(b)], from)),
  ],
  fileRead: [1, [slot], onFile((file) => file.readFile())],
  fileWrite: [1, [slot, data], onFile((file, content) => file.writeFile(bytesOf(content)))],
  fileTruncate: [1, [slot, length], onFile((file, size) => file.truncate(size))],
  fileChmod: [1, [slot, mode], onFile((file, bits) => file.chmod(bits))],
  fileTimes: [
    1,
    [slot, seconds],
    onFile((file, time) =>
      file
        .utimes(time, time)
        .then(() => file.stat())
        .then(times),
    ),
  ],
  fileStat: [2, [slot], onFile((file) => file.stat().then(essence))],
  fileSync: [1, [slot], onFile((file) => file.sync())],
};

export const operation = weighted(
  ...Object.entries(OPERATIONS).map(([kind, [weight, parameters]]) => [
    weight,
    fc.tuple(fc.constant(kind), ...parameters),
  ]),
);

export const KINDS = Object.keys(OPERATIONS);

/** Those that another program can do on the server's disk, without a file of ours. */
export const BY_PATH = new Set(KINDS.slice(0, KINDS.indexOf('open')));

export async function outcomeOf(side, [kind, ...parameters]) {
  try {
    const value = await OPERATIONS[kind][2](side, ...parameters);
    return {
      value: (value?.buffer && !Buffer.isBuffer(value)) || value?.buffers ? { ...value } : value,
    };
  } catch (error) {
    if (!error.code) throw error;
    return { code: error.code };
  }
}
