// The calls that read or change what is known about a file, by its path.
import { type BigIntStatsFs, constants, type StatsFs } from 'node:fs';

import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import {
  type FileAttributes,
  fileAttributes,
  fileSystemAttributes,
} from '../../protocol/attributes.js';
import { ACCESS, GET_FSATTR, SETATTR_INLINE } from '../../protocol/procedures/attributes.js';
import { READLINK_INLINE } from '../../protocol/procedures/files.js';
import { Access, NO_STATE_ID } from '../../protocol/types.js';
import { type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { type LastLink } from './resolver.js';
import { systemCall } from './system-call.js';

const FILE_SYSTEM_TYPE = 0x44414653n; // "DAFS"
export const BLOCK_BYTES = 4096n;
export const USAGE = fileSystemAttributes.bitmapOf([
  'filesFree',
  'filesTotal',
  'bytesAvailable',
  'bytesFree',
  'bytesTotal',
]);

export function stat(
  { resolver }: Link,
  path: Path,
  last: LastLink = 'follow',
): Promise<FileAttributes> {
  return systemCall(last === 'follow' ? 'stat' : 'lstat', path, () =>
    resolver.stat(path.bytes, last),
  );
}

export function setAttributes(
  { resolver }: Link,
  syscall: string,
  path: Path,
  changes: FileAttributes,
  last: LastLink = 'follow',
): Promise<void> {
  const input = { stateId: NO_STATE_ID, attributes: fileAttributes.blockOf(changes) };
  return systemCall(syscall, path, async () => {
    await resolver.visit(path.bytes, last, SETATTR_INLINE, input);
  });
}

/** `mode` is made of R_OK, W_OK and X_OK. `ask` sends the ACCESS. */
export async function checkAccess(
  mode: number,
  ask: (input: { access: number }) => Promise<{ supported: number; access: number }>,
): Promise<void> {
  const asked =
    (mode & constants.R_OK ? Access.READ : 0) |
    (mode & constants.W_OK ? Access.MODIFY : 0) |
    (mode & constants.X_OK ? Access.LOOKUP | Access.EXECUTE : 0);
  const result = await ask({ access: asked });
  if ((result.supported & ~result.access) !== 0) throw new DafsError('EACCES');
}

export function access({ resolver }: Link, path: Path, mode: number): Promise<void> {
  return systemCall('access', path, () =>
    checkAccess(
      mode,
      async (input) => (await resolver.visit(path.bytes, 'follow', ACCESS, input)).result,
    ),
  );
}

export function readLink({ resolver }: Link, path: Path): Promise<ByteString> {
  return systemCall(
    'readlink',
    path,
    async () => (await resolver.visit(path.bytes, 'keep', READLINK_INLINE, {})).result.target,
  );
}

export function realPath({ resolver }: Link, path: Path): Promise<ByteString> {
  return systemCall('realpath', path, () => resolver.realPath(path.bytes));
}

export async function statFileSystem(
  { resolver }: Link,
  path: Path,
  bigint: boolean | undefined,
): Promise<StatsFs | BigIntStatsFs> {
  const { result } = await systemCall('statfs', path, () =>
    resolver.visit(path.bytes, 'follow', GET_FSATTR, { wanted: USAGE }),
  );
  const {
    bytesTotal = 0n,
    bytesFree = 0n,
    bytesAvailable = 0n,
    filesTotal = 0n,
    filesFree = 0n,
  } = result.attributes.values;
  const convert = bigint ? BigInt : Number;
  return {
    type: convert(FILE_SYSTEM_TYPE),
    bsize: convert(BLOCK_BYTES),
    blocks: convert(bytesTotal / BLOCK_BYTES),
    bfree: convert(bytesFree / BLOCK_BYTES),
    bavail: convert(bytesAvailable / BLOCK_BYTES),
    files: convert(filesTotal),
    ffree: convert(filesFree),
  } as StatsFs | BigIntStatsFs;
}

export interface Whereabouts {
  /** Its name. For the cell's own directories, that of the cell. */
  fileset: string;
  isReplica: boolean;
  /** The URL of the server that this client is using. */
  server: string;
  /** Those of all that it knows of, in the order in which it would try them. */
  servers: string[];
}

export async function locate({ resolver }: Link, path: Path): Promise<Whereabouts | null> {
  const { link } = await systemCall('locate', path, () => resolver.find(path.bytes, 'follow'));
  const { route } = link.origin;
  if (!route) return null;
  const { name, isReplica, servers } = route.fileset;
  return { fileset: name, isReplica, server: route.server, servers: [...servers] };
}
