// The last steps for an output file. A client's file takes the same calls as a local one.
import { codeOf } from './messages.js';

/** @import { Stats } from 'node:fs' */
/** @import { FileHandle } from 'node:fs/promises' */
/** @import { DafsFile } from 'dafs-native' */

/**
 * Passes over what this user, or this kind of file system, is not able to do.
 * @param {unknown} error
 */
function tolerate(error) {
  if (!['EPERM', 'EACCES', 'EINVAL', 'ENOTSUP'].includes(String(codeOf(error)))) throw error;
}

/**
 * Gives a file the times, owner and mode of the input, and puts it on stable storage.
 * @param {FileHandle | DafsFile} file
 * @param {Stats} like
 * @param {() => Promise<FileHandle | DafsFile>} openDirectory The one that holds the file.
 * @returns {Promise<void>}
 */
export async function settle(file, like, openDirectory) {
  await file.utimes(like.atimeMs / 1000, like.mtimeMs / 1000).catch(tolerate);
  await file.chown(-1, like.gid).catch(tolerate);
  await file.chmod(like.mode & 0o777).catch(tolerate);
  await file.chown(like.uid, -1).catch(tolerate);
  await file.sync();
  // Syncing a new file does not make its name durable.
  await openDirectory()
    .then((directory) => directory.sync().finally(() => directory.close()))
    .catch(tolerate);
}
