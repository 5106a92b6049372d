import { constants } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';

import {
  type FileAttributes,
  fileAttributes,
  type FileSystemAttributes,
  fileSystemAttributes,
} from '../../protocol/attributes.js';
import {
  ACCESS,
  GET_FSATTR,
  GETATTR_DIRECT,
  GETATTR_INLINE,
  NVERIFY,
  SETATTR_DIRECT,
  SETATTR_INLINE,
  VERIFY,
} from '../../protocol/procedures/attributes.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import {
  Access,
  FILE_SYSTEM_HANDLE_BYTES,
  type FileHandle,
  MAX_TRANSFER_BYTES,
  ObjectType,
} from '../../protocol/types.js';
import { type Answer } from '../../storage/store.js';
import { type FileName, withFile } from '../file-use.js';
import { type Handler, type Request } from '../request.js';
import { type Session } from '../session.js';
import { changesAnything, changesOf, SETTABLE } from '../settable.js';
import { deliver, fetch } from './direct.js';
import { handle } from './handle.js';

const READABLE = [
  'type',
  'mode',
  'links',
  'change',
  'size',
  'fileId',
  'spaceUsed',
  'accessTime',
  'createTime',
  'metadataTime',
  'modifyTime',
  'device',
  'handle',
  'owner',
  'group',
] as const;

/** FH_NOEXPIRE_WITH_OPEN and FH_VOLATILE_ANY. */
const HANDLE_EXPIRY = 1 | 2;

const EVERYWHERE: FileSystemAttributes = {
  hasLinks: true,
  hasSymlinks: true,
  canSetTime: true,
  chownRestricted: true,
  refusesLongNames: true,
  uniqueHandles: true,
  leaseSeconds: 2 ** 32 - 1, // state lasts as long as its session
  readError: Status.OK,
  aclSupport: 0,
  supportedFileAttributes: fileAttributes.bitmapOf([...READABLE, ...SETTABLE]),
  maxFileBytes: BigInt(Number.MAX_SAFE_INTEGER),
  maxReadBytes: BigInt(MAX_TRANSFER_BYTES),
  maxWriteBytes: BigInt(MAX_TRANSFER_BYTES),
  maxAppendBytes: BigInt(MAX_TRANSFER_BYTES),
  preferredIoBytes: BigInt(MAX_TRANSFER_BYTES),
  handleExpiry: HANDLE_EXPIRY,
  supportedFileSystemAttributes: 0n,
};

function attributesOf({ chain, session }: Request, file: FileHandle): Answer<FileAttributes> {
  // Looking again could find the name replaced, and would cost a second visit to the disk.
  if (chain?.justFound?.file === file) return chain.justFound.attributes;
  return Promise.resolve(session.server.store.lookUp(file, [])).then(
    ({ attributes }) => attributes,
  );
}

async function set(
  session: Session,
  name: FileName,
  values: FileAttributes,
): Promise<{ changed: bigint }> {
  const { size, ...changes } = changesOf(values);
  if (size !== undefined) await withFile(session, name, 'write', (file) => file.truncate(size));
  if (size === undefined || changesAnything(changes))
    await session.server.store.setAttributes(name.file, changes);
  return { changed: fileAttributes.blockOf(values).included };
}

async function areSame(
  request: Request,
  file: FileHandle,
  expected: FileAttributes,
): Promise<boolean> {
  const names = Object.keys(expected) as (keyof FileAttributes)[];
  const actual = await attributesOf(request, file);
  refuseUnless(!names.includes('setAccessTime') && !names.includes('setModifyTime'));
  refuseUnless(
    names.every((name) => actual[name] !== undefined),
    Status.NOTSUPP,
  );
  return names.every((name) => isDeepStrictEqual(actual[name], expected[name]));
}

/** Whether a file may be deleted is a matter of its directory, so that is answered only there. */
function accessOf(allowed: number, isDirectory: boolean): { supported: number; access: number } {
  const { R_OK, W_OK, X_OK } = constants;
  const toWrite = Access.MODIFY | Access.EXTEND | (isDirectory ? Access.DELETE : 0);
  const toRun = isDirectory ? Access.LOOKUP : Access.EXECUTE;
  const given = (bit: number, access: number): number => ((allowed & bit) === 0 ? 0 : access);
  return {
    supported: Access.READ | toWrite | toRun,
    access: given(R_OK, Access.READ) | given(W_OK, toWrite) | given(X_OK, toRun),
  };
}

export const attributeHandlers: Handler[] = [
  handle(GETATTR_INLINE, ({ file, wanted: included }, request) => {
    const found = attributesOf(request, file);
    if (found instanceof Promise)
      return found.then((values) => ({ attributes: { included, values } }));
    return { attributes: { included, values: found } };
  }),

  handle(GETATTR_DIRECT, async ({ file, wanted, buffer }, request) => {
    const block = { included: wanted, values: await attributesOf(request, file) };
    return { checksum: await deliver(request.session, fileAttributes, block, [buffer]) };
  }),

  handle(SETATTR_INLINE, (input, { session }) => set(session, input, input.attributes.values)),

  handle(SETATTR_DIRECT, async (input, { session }) => {
    const { values } = await fetch(session, fileAttributes, input.buffer, input.checksum);
    return set(session, input, values);
  }),

  handle(VERIFY, async ({ file, attributes }, request) => {
    refuseUnless(await areSame(request, file, attributes.values), Status.NOT_SAME);
    return {};
  }),

  handle(NVERIFY, async ({ file, attributes }, request) => {
    refuseUnless(!(await areSame(request, file, attributes.values)), Status.SAME);
    return {};
  }),

  handle(ACCESS, async ({ file, access: asked }, request) => {
    const { type } = await attributesOf(request, file);
    const allowed = await request.session.server.store.access(file);
    const { supported, access } = accessOf(allowed, type === ObjectType.DIRECTORY);
    return { supported: supported & asked, access: access & asked };
  }),

  handle(GET_FSATTR, async ({ file, wanted }, { session }) => {
    const own = await session.server.store.describeFileSystem(file);
    const values = { ...EVERYWHERE, ...own, handle: file.slice(0, FILE_SYSTEM_HANDLE_BYTES) };
    values.supportedFileSystemAttributes = fileSystemAttributes.blockOf(values).included;
    return { attributes: { included: wanted, values } };
  }),
];
