import { constants } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';

import {
  type AttributeBlock,
  type FileAttributes,
  fileAttributes,
  type FileSystemAttributes,
  fileSystemAttributes,
} from '../../protocol/attributes.js';
import {
  ACCESS,
  FOR_FINDING,
  GET_FSATTR,
  GETATTR_DIRECT,
  GETATTR_INLINE,
  NVERIFY,
  SETATTR_DIRECT,
  SETATTR_INLINE,
  VERIFY,
} from '../../protocol/procedures/attributes.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import {
  Access,
  FILE_SYSTEM_HANDLE_BYTES,
  type FileHandle,
  ObjectType,
} from '../../protocol/types.js';
import { type Answer } from '../../storage/store.js';
import { type FileName, withWriter } from '../files/file-use.js';
import { resize } from '../once/resize.js';
import { answerOf, READABLE } from '../readable.js';
import { type Handler, type Request } from '../request.js';
import { changesAnything, changesOf, SETTABLE } from '../settable.js';
import { deliver, fetch } from './direct.js';
import { handle, type HandlerOptions, PAST_FENCES } from './handle.js';

/** FH_NOEXPIRE_WITH_OPEN and FH_VOLATILE_ANY. */
const HANDLE_EXPIRY = 1 | 2;

const EVERYWHERE: FileSystemAttributes = {
  hasLinks: true,
  hasSymlinks: true,
  canSetTime: true,
  chownRestricted: true,
  refusesLongNames: true,
  uniqueHandles: true,
  readError: Status.OK,
  aclSupport: 0,
  supportedFileAttributes: fileAttributes.bitmapOf([...READABLE, ...SETTABLE]),
  maxFileBytes: BigInt(Number.MAX_SAFE_INTEGER),
  handleExpiry: HANDLE_EXPIRY,
  supportedFileSystemAttributes: 0n,
};

function attributesOf({ chain, store }: Request, file: FileHandle): Answer<FileAttributes> {
  // Looking again could find the name replaced, and would cost a second visit to the disk.
  if (chain?.justFound?.file === file) return chain.justFound.attributes;
  return Promise.resolve(store.lookUp(file, [])).then(({ attributes }) => attributes);
}

const SIZE = fileAttributes.bitmapOf(['size']);

/** A Refusal carries the bitmap of what was set before it, if anything was. */
async function set(
  request: Request,
  name: FileName,
  block: AttributeBlock<FileAttributes>,
): Promise<{ changed: bigint }> {
  const { session, store } = request;
  const { fences } = session.server;
  const { size, ...changes } = changesOf(block);
  const result = { changed: fileAttributes.blockOf(block.values).included };
  const whole = changesAnything(changes) ? undefined : { procedure: SETATTR_INLINE, result };
  if (size !== undefined)
    await withWriter(request, name, (writer) => resize(request, writer, size, whole));
  try {
    if (size === undefined || !whole)
      await fences.guard(session.client, [name.file], async () =>
        store.setAttributes(name.file, changes),
      );
  } catch (error) {
    throw size !== undefined && error instanceof Refusal ? new Refusal(error.status, SIZE) : error;
  }
  return result;
}

const SAYING_WHAT_CHANGED: HandlerOptions<{ changed: bigint }> = {
  refuse: ({ status, result }) => ({ status, result: { changed: result === SIZE ? SIZE : 0n } }),
};

async function areSame(
  request: Request,
  file: FileHandle,
  { included, values: expected }: AttributeBlock<FileAttributes>,
): Promise<boolean> {
  const names = Object.keys(expected) as (keyof FileAttributes)[];
  const { values: actual } = answerOf(included, await attributesOf(request, file));
  refuseUnless(!names.includes('setAccessTime') && !names.includes('setModifyTime'));
  refuseUnless(
    fileAttributes.knows(included) && names.every((name) => actual[name] !== undefined),
    Status.NOTSUPP,
  );
  return names.every((name) => isDeepStrictEqual(actual[name], expected[name]));
}

/** Whether a file may be deleted is a matter of its directory, so that is answered only there. */
function accessOf(
  allowed: number,
  type: number | undefined,
): { supported: number; access: number } {
  const { R_OK, W_OK, X_OK } = constants;
  const holdsAttributes = type === ObjectType.ATTRIBUTE_DIRECTORY;
  const isDirectory = holdsAttributes || type === ObjectType.DIRECTORY;
  const toWrite = Access.MODIFY | Access.EXTEND | (isDirectory ? Access.DELETE : 0);
  const toRun = isDirectory ? Access.LOOKUP : Access.EXECUTE;
  const given = (bit: number, access: number): number => ((allowed & bit) === 0 ? 0 : access);
  return {
    supported: Access.READ | toWrite | toRun,
    // Whoever may read a file may look for its attributes.
    access:
      given(R_OK, Access.READ) | given(W_OK, toWrite) | given(holdsAttributes ? R_OK : X_OK, toRun),
  };
}

export const attributeHandlers: Handler[] = [
  handle(
    GETATTR_INLINE,
    ({ file, wanted: included }, request) => {
      const { server, client } = request.session;
      if (!server.fences.isEmpty && (included & ~FOR_FINDING) !== 0n)
        server.fences.check(client, file);
      const found = attributesOf(request, file);
      if (found instanceof Promise)
        return found.then((values) => ({ attributes: answerOf(included, values) }));
      return { attributes: answerOf(included, found) };
    },
    PAST_FENCES,
  ),

  handle(GETATTR_DIRECT, async ({ file, wanted, buffer }, request) => {
    const block = answerOf(wanted, await attributesOf(request, file));
    return { checksum: await deliver(request.session, fileAttributes, block, [buffer]) };
  }),

  handle(
    SETATTR_INLINE,
    (input, request) => set(request, input, input.attributes),
    SAYING_WHAT_CHANGED,
  ),

  handle(
    SETATTR_DIRECT,
    async (input, request) =>
      set(
        request,
        input,
        await fetch(request.session, fileAttributes, input.buffer, input.checksum),
      ),
    SAYING_WHAT_CHANGED,
  ),

  handle(
    VERIFY,
    async ({ file, attributes }, request) => {
      refuseUnless(await areSame(request, file, attributes), Status.NOT_SAME);
      return {};
    },
    PAST_FENCES,
  ),

  handle(
    NVERIFY,
    async ({ file, attributes }, request) => {
      refuseUnless(!(await areSame(request, file, attributes)), Status.SAME);
      return {};
    },
    PAST_FENCES,
  ),

  handle(ACCESS, async ({ file, access: asked }, request) => {
    const { type } = await attributesOf(request, file);
    const allowed = await request.store.access(file);
    const { supported, access } = accessOf(allowed, type);
    return { supported: supported & asked, access: access & asked };
  }),

  handle(GET_FSATTR, async ({ file, wanted }, request) => {
    await attributesOf(request, file); // a store may describe itself without looking at the file
    const own = await request.store.describeFileSystem(file);
    const leaseSeconds = Math.max(Math.floor(request.session.server.leaseMs / 1000), 1);
    const transferBytes = BigInt(request.session.server.limits.transferBytes);
    const values = {
      ...EVERYWHERE,
      maxReadBytes: transferBytes,
      maxWriteBytes: transferBytes,
      maxAppendBytes: transferBytes,
      preferredIoBytes: transferBytes,
      ...own,
      leaseSeconds,
      handle: file.slice(0, FILE_SYSTEM_HANDLE_BYTES),
    };
    values.supportedFileSystemAttributes = fileSystemAttributes.blockOf(values).included;
    return { attributes: { included: wanted, values } };
  }),
];
