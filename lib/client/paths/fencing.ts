// Fence lists, by path. A client that is fenced off can still read and change them.
import { type ByteString, toByteString, toText } from '../../base/byte-string.js';
import { DafsError, hasCode, invalidValue } from '../../base/errors.js';
import { z } from 'zod';
import { abortSignal, oneOf, parseOptions } from '../../base/options.js';
import { checkSignal, unlessAborted } from '../../base/abort.js';
import {
  CHANGE_FENCING_LIST,
  FenceAccess,
  FenceObject,
  FenceUpdate,
  fileSystemOf,
  GET_FENCING_LIST,
  SET_FENCING_LIST,
} from '../../protocol/procedures/fencing.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { MessageTooLong } from '../../protocol/wire.js';
import { type Step, step } from '../../transport/call.js';
import { type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { id } from '../options.js';
import { resultOf } from '../session/session.js';
import { systemCall } from './system-call.js';

export interface FenceScopeOptions {
  /** Whose list: that of the file or directory itself, or of its whole export or fileset. Default: `'file'`. */
  scope?: 'file' | 'filesystem' | undefined;
  /** Ends the waiting. A change that has been sent may still be made. */
  signal?: AbortSignal | undefined;
}

export interface FenceOptions extends FenceScopeOptions {
  /** Fence ids to add to the list. */
  allow?: readonly string[] | undefined;
  /** Fence ids to remove from it. */
  deny?: readonly string[] | undefined;
}

const scopeSchema = z.object({
  scope: oneOf('file', 'filesystem').default('file'),
  signal: abortSignal.optional(),
});
const ids = z.array(id, 'an array of fence ids').optional();
const changeSchema = scopeSchema.extend({ allow: ids, deny: ids });

interface Target {
  file: FileHandle;
  object: number;
}

function explain(error: unknown): never {
  if (error instanceof MessageTooLong || hasCode(error, 'E2BIG'))
    throw new DafsError(
      'E2BIG',
      'a fence list takes at most 8 KB, and each id about 12 bytes more than its length',
    );
  if (error instanceof DafsError && error.status === 'INVAL')
    throw new DafsError('EINVAL', 'this directory belongs to no export; name a path inside one', {
      status: error.status,
    });
  throw error;
}

function onTarget<T>(
  link: Link,
  syscall: string,
  path: Path,
  { scope, signal }: z.output<typeof scopeSchema>,
  work: (target: Target, link: Link) => Promise<T>,
): Promise<T> {
  checkSignal(signal);
  const object = scope === 'file' ? FenceObject.FILE : FenceObject.FILE_SYSTEM;
  const call = async (): Promise<T> => {
    const found = await link.resolver.find(path.bytes, 'follow');
    checkSignal(signal);
    return work({ file: found.file, object }, found.link).catch(explain);
  };
  return unlessAborted(
    link.perform(syscall, path.text, () => systemCall(syscall, path, call)),
    signal,
  );
}

async function change({ session }: Link, request: Step): Promise<void> {
  resultOf((await session.change(request))[0]);
}

export function fence(link: Link, path: Path, options: FenceOptions): Promise<void> {
  const { allow, deny, ...rest } = parseOptions('fence', changeSchema, options);
  if (!allow && !deny) throw invalidValue("fence() needs the option 'allow' or 'deny'");
  if (allow?.some((each) => deny?.includes(each)))
    throw invalidValue('fence() cannot both allow and deny an id');
  const bytesOf = (all: string[] = []): ByteString[] => all.map((each) => toByteString(each));
  return onTarget(link, 'fence', path, rest, (target, reached) =>
    change(
      reached,
      step(CHANGE_FENCING_LIST, { ...target, allow: bytesOf(allow), deny: bytesOf(deny) }),
    ),
  );
}

export function unfence(link: Link, path: Path, options: FenceScopeOptions): Promise<void> {
  const everyone = { access: FenceAccess.ALLOW, update: FenceUpdate.OVERWRITE, ids: [] };
  return onTarget(
    link,
    'unfence',
    path,
    parseOptions('unfence', scopeSchema, options),
    (target, reached) => change(reached, step(SET_FENCING_LIST, { ...target, ...everyone })),
  );
}

export function getFence(
  link: Link,
  path: Path,
  options: FenceScopeOptions,
): Promise<string[] | null> {
  return onTarget(
    link,
    'getFence',
    path,
    parseOptions('getFence', scopeSchema, options),
    async ({ file, object }, { session }) => {
      const reply = await session.ask(
        step(GET_FENCING_LIST, { file: object === FenceObject.FILE ? file : fileSystemOf(file) }),
      );
      if (reply.ok) return reply.result.ids.map(toText);
      if (reply.status === Status.NOT_FOUND) return null;
      throw errorOfStatus(reply.status);
    },
  );
}
