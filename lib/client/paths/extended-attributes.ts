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

function checkName(name: ByteString): void {
  if (name !== '' && !name.includes('.'))
    throw new DafsError(
      'ENOTSUP',
      "the name of an attribute starts with a namespace, such as 'user.'",
    );
  if (name === '' || name.length > MAX_NAME_BYTES)
    throw new DafsError('ERANGE', `the name of an attribute has 1 to ${MAX_NAME_BYTES} bytes`);
}

/** The extended attributes of one file, by the handle that OPENATTR has given. */
export class Attributes {
  constructor(
    private readonly link: Link,
    private readonly directory: FileHandle,
    /** For errors. */
    private readonly path: string,
  ) {}

  async get(name: ByteString): Promise<Buffer> {
    const file = await this.open(name, constants.O_RDONLY);
    return file.closingAfter(() => readToEnd(file, { position: 0 }, {}) as Promise<Buffer>);
  }

  async set(name: ByteString, value: Uint8Array, mustBeNew = false): Promise<void> {
    if (value.length > MAX_VALUE_BYTES)
      throw new DafsError(
        'E2BIG',
        `the value of an attribute has at most ${MAX_VALUE_BYTES} bytes`,
      );
    const file = await this.open(name, mustBeNew ? 'wx' : 'w');
    file.mustBeClosed = true;
    await file.closingAfter(() => writeAll(file, { position: 0 }, value, {}));
  }

  async remove(name: ByteString): Promise<void> {
    checkName(name);
    const [reply] = await this.link.session.change(
      step(REMOVE, { file: this.directory, name, mode: RemoveMode.UNCHECKED }),
    );
    resultOf(reply);
  }

  async list(): Promise<ByteString[]> {
    const { link, directory: file } = this;
    const names: ByteString[] = [];
    const first = await link.session.call(READDIR_INLINE, { ...FIRST_PAGE, file });
    for await (const page of pagesFrom(link, file, first))
      names.push(...page.map(({ name }) => name));
    return names;
  }

  private async open(name: ByteString, flags: string | number): Promise<OpenFile> {
    const { link } = this;
    checkName(name);
    const mode = parseOpenMode(flags, undefined);
    const claim = { type: 'path', file: this.directory, path: [name] } as const;
    const { holding, step: request } = openStep(link, claim, mode, undefined);
    resultOf(await link.session.ask(request));
    return new OpenFile(link, this.path, mode, holding);
  }
}

/** An open attribute goes with the server, and nothing of it is stored. So the call starts again. */
export function inAttributeDirectory<T>(
  link: Link,
  directory: FileHandle,
  path: string,
  work: (attributes: Attributes) => Promise<T>,
): Promise<T> {
  return work(new Attributes(link, directory, path)).catch((error: unknown) => {
    throw hasCode(error, 'ESTALE') ? errorOfStatus(Status.STALE) : error;
  });
}

export function withExtended<T>(
  { resolver }: Link,
  syscall: string,
  path: Path,
  work: (attributes: Attributes) => Promise<T>,
): Promise<T> {
  return systemCall(syscall, path, async () => {
    const { link, result } = await resolver.visit(path.bytes, 'follow', OPENATTR, {});
    return inAttributeDirectory(link, result.file, path.text, work);
  });
}
