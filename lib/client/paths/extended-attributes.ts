// Extended attributes, which the protocol shows as the files of a directory that belongs to a file.
import { constants } from 'node:fs';

import { type ByteString } from '../../base/byte-string.js';
import { DafsError, hasCode } from '../../base/errors.js';
import { MAX_NAME_BYTES, MAX_VALUE_BYTES } from '../../protocol/limits.js';
import { READDIR_INLINE, REMOVE } from '../../protocol/procedures/directories.js';
import { OPENATTR } from '../../protocol/procedures/files.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { type FileHandle, RemoveMode } from '../../protocol/types.js';
import { step } from '../../transport/call.js';
import { type Path } from '../arguments.js';
import { readToEnd, writeAll } from '../io/whole-file.js';
import { type Link } from '../link.js';
import { OpenFile } from '../open-file.js';
import { resultOf } from '../session/session.js';
import { FIRST_PAGE, pagesFrom } from './listing.js';
import { parseOpenMode } from './open-flags.js';
import { openStep } from './opening.js';
import { systemCall } from './system-call.js';

function inDirectory<T>(
  link: Link,
  syscall: string,
  path: Path,
  work: (directory: FileHandle) => Promise<T>,
): Promise<T> {
  return systemCall(syscall, path, async () => {
    const { result } = await link.resolver.visit(path.bytes, 'follow', OPENATTR, {});
    // An open attribute goes with the server, and nothing of it is stored. So the call starts again.
    return work(result.file).catch((error: unknown) => {
      throw hasCode(error, 'ESTALE') ? errorOfStatus(Status.STALE) : error;
    });
  });
}

function checkName(name: ByteString): void {
  if (name !== '' && !name.includes('.'))
    throw new DafsError(
      'ENOTSUP',
      "the name of an attribute starts with a namespace, such as 'user.'",
    );
  if (name === '' || name.length > MAX_NAME_BYTES)
    throw new DafsError('ERANGE', `the name of an attribute has 1 to ${MAX_NAME_BYTES} bytes`);
}

async function open(
  link: Link,
  path: Path,
  file: FileHandle,
  name: ByteString,
  flags: string | number,
): Promise<OpenFile> {
  checkName(name);
  const mode = parseOpenMode(flags, undefined);
  const { holding, step: request } = openStep(
    link,
    { type: 'path', file, path: [name] },
    mode,
    undefined,
  );
  resultOf(await link.session.ask(request));
  return new OpenFile(link, path.text, mode, holding);
}

export function getExtended(link: Link, path: Path, name: ByteString): Promise<Buffer> {
  return inDirectory(link, 'getxattr', path, async (directory) => {
    const file = await open(link, path, directory, name, constants.O_RDONLY);
    return file.closingAfter(() => readToEnd(file, { position: 0 }, {}) as Promise<Buffer>);
  });
}

export function setExtended(
  link: Link,
  path: Path,
  name: ByteString,
  value: Uint8Array,
): Promise<void> {
  return inDirectory(link, 'setxattr', path, async (directory) => {
    if (value.length > MAX_VALUE_BYTES)
      throw new DafsError(
        'E2BIG',
        `the value of an attribute has at most ${MAX_VALUE_BYTES} bytes`,
      );
    const file = await open(link, path, directory, name, 'w');
    file.mustBeClosed = true;
    await file.closingAfter(() => writeAll(file, { position: 0 }, value, {}));
  });
}

export function removeExtended(link: Link, path: Path, name: ByteString): Promise<void> {
  return inDirectory(link, 'removexattr', path, async (file) => {
    checkName(name);
    const [reply] = await link.session.change(
      step(REMOVE, { file, name, mode: RemoveMode.UNCHECKED }),
    );
    resultOf(reply);
  });
}

export function listExtended(link: Link, path: Path): Promise<ByteString[]> {
  return inDirectory(link, 'listxattr', path, async (file) => {
    const names: ByteString[] = [];
    const first = await link.session.call(READDIR_INLINE, { ...FIRST_PAGE, file });
    for await (const page of pagesFrom(link, file, first))
      names.push(...page.map(({ name }) => name));
    return names;
  });
}
