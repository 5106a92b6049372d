// Steps that node:fs/promises and a client can both take. Run as a program, it takes them as a user.
import fs from 'node:fs/promises';
import { fileURLToPath } from 'node:url';

export const PROGRAM = fileURLToPath(import.meta.url);

async function withFile(files, path, flags, work, mode) {
  const file = await files.open(path, flags, mode);
  try {
    await work(file);
  } finally {
    await file.close();
  }
}

export function essence({ mode, uid, gid, size, nlink }) {
  const isDirectory = (mode & fs.constants.S_IFMT) === fs.constants.S_IFDIR;
  return `${mode.toString(8)} ${uid}:${gid}${isDirectory ? '' : ` ${size} bytes, ${nlink} names`}`;
}

/** Each gets the files, and `{ path, other, mode, uid, gid, wanted }`. */
export const STEPS = {
  readFile: (files, { path }) => files.readFile(path, 'latin1'),
  writeFile: (files, { path, mode }) => files.writeFile(path, 'written', { mode }),
  appendFile: (files, { path, mode }) => files.appendFile(path, '+', { mode }),
  create: (files, { path, mode }) => withFile(files, path, 'wx', () => {}, mode),
  write: (files, { path }) => withFile(files, path, 'r+', (file) => file.write('w', 0)),
  ftruncate: (files, { path }) => withFile(files, path, 'r+', (file) => file.truncate(3)),
  fchmod: (files, { path, mode }) => withFile(files, path, 'r', (file) => file.chmod(mode)),
  // Node's own opens the file to read too, which truncate(2) and a client do not need.
  truncate: (files, { path }) =>
    files === fs
      ? withFile(fs, path, fs.constants.O_WRONLY, (file) => file.truncate(2))
      : files.truncate(path, 2),
  mkdir: (files, { path, mode }) => files.mkdir(path, mode),
  rmdir: (files, { path }) => files.rmdir(path),
  unlink: (files, { path }) => files.unlink(path),
  rename: (files, { path, other }) => files.rename(path, other),
  link: (files, { path, other }) => files.link(path, other),
  symlink: (files, { path }) => files.symlink('f', path),
  readlink: (files, { path }) => files.readlink(path),
  chmod: (files, { path, mode }) => files.chmod(path, mode),
  chown: (files, { path, uid, gid }) => files.chown(path, uid, gid),
  chgrp: (files, { path, gid }) => files.lchown(path, -1, gid),
  utimes: (files, { path }) => files.utimes(path, 1, 2),
  access: (files, { path, wanted }) => files.access(path, wanted),
  stat: async (files, { path }) => essence(await files.stat(path)),
  readdir: async (files, { path }) => (await files.readdir(path)).sort().join(),
};

export function take(files, root, { name, path, other, ...rest }) {
  return STEPS[name](files, { path: `${root}/${path}`, other: `${root}/${other}`, ...rest }).then(
    (result) => `ok ${result ?? ''}`,
    (error) => error.code ?? error.message,
  );
}

if (process.argv[1] === PROGRAM) {
  const { uid, gid, groups } = JSON.parse(process.argv[2]);
  process.setgroups(groups);
  process.setgid(gid);
  process.setuid(uid);
  process.on('message', async ({ root, step }) => process.send(await take(fs, root, step)));
}
