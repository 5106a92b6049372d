// The two things that are compared: node:fs/promises on a directory, and a client.
import { essence } from './operations.js';

/** `root` is where paths start: a directory of `fs`. */
export function sideOf(fs, root) {
  return {
    fs,
    files: [],
    at: (path) => Buffer.from(`${root}/${path}`, 'latin1'),
    text: (path) => `${root}/${path}`,
    relative: (path) => path?.slice(root.length),
  };
}

/** Everything below the root, and which names are one file. */
export async function treeOf({ fs, at }) {
  const tree = {};
  const firstNames = new Map();
  const visit = async (path) => {
    const stats = await fs.lstat(at(path));
    if (!firstNames.has(stats.ino)) firstNames.set(stats.ino, path);
    tree[path] = { ...essence(stats), sameAs: firstNames.get(stats.ino) };
    if (stats.isFile()) tree[path].data = await fs.readFile(at(path));
    if (stats.isSymbolicLink()) tree[path].target = await fs.readlink(at(path), 'latin1');
    if (!stats.isDirectory()) return;
    for (const name of await fs.readdir(at(path), 'latin1')) await visit(`${path}/${name}`);
  };
  await visit('.');
  return tree;
}
