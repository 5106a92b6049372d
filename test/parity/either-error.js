// The cases in which two errors both apply to a call. POSIX lets a system report either, and kernels
// and file systems differ. Each case is decided from the state of the tree, not from the error codes.
import { posix } from 'node:path';

const withoutSlashes = (path) => path.replace(/\/+$/, '');

/** Describes the entry that `path` names, or gives undefined if there is none. */
async function entryAt({ fs, at }, path) {
  const bare = withoutSlashes(path);
  const name = posix.basename(bare);
  if (name === '.' || name === '..') return undefined;
  try {
    const isDirectory = (await fs.lstat(at(bare))).isDirectory();
    return {
      isDirectory,
      hasEntries: isDirectory && (await fs.readdir(at(bare), 'buffer')).length > 0,
      realPath: `${await fs.realpath(at(posix.dirname(bare)), 'latin1')}/${name}`,
    };
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG'].includes(error.code)) return undefined;
    throw error;
  }
}

/** The errors that are all correct for a step that has failed on `side`. Empty if only one is. */
async function errorsThatApply(side, [kind, from, to]) {
  if (kind !== 'rename') return [];
  const [source, target] = [await entryAt(side, from), await entryAt(side, to)];
  if (!source || !target?.hasEntries) return [];
  // A directory cannot replace one that has entries. XFS says EEXIST, and the others ENOTEMPTY.
  if (source.isDirectory) return ['ENOTEMPTY', 'EEXIST'];
  // A trailing slash asks for a directory, and the target is not empty because it holds the source.
  // Linux 6.18 checks the slash first, and Linux 7.3 the target.
  const hasSlash = from.endsWith('/') || to.endsWith('/');
  const holdsSource = source.realPath.startsWith(`${target.realPath}/`);
  return hasSlash && holdsSource ? ['ENOTDIR', 'ENOTEMPTY'] : [];
}

/** Whether two outcomes of `step` are different errors that both apply to the tree of `side`. */
export async function isEitherError(side, step, first, second) {
  if (!first.code || !second.code || first.code === second.code) return false;
  const codes = await errorsThatApply(side, step);
  return codes.includes(first.code) && codes.includes(second.code);
}
