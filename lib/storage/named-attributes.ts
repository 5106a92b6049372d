// Extended attributes as DAFS shows them (draft section 6.5.26): files in a directory that belongs to
// the file. One that is open is a copy in memory, which replaces the value whole when it is closed.
import { createHmac, randomBytes } from 'node:crypto';

import { type ByteString, toBuffer } from '../base/byte-string.js';
import { RecentMap } from '../base/recent-map.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { MAX_NAME_BYTES, MAX_VALUE_BYTES } from '../protocol/limits.js';
import { refusal, Refusal, refuseUnless, Status } from '../protocol/status.js';
import {
  type ChangeInfo,
  type FileHandle,
  fileHandle,
  ObjectType,
  UNKNOWN_CHANGE,
} from '../protocol/types.js';
import { addon } from '../transport/addon.js';
import { completed, type DoneListener } from '../transport/engine.js';
import { MemoryFile } from './memory/memory-file.js';
import { Space } from './memory/space.js';
import { callOrRefuse, FileCall } from './native/file-call.js';
import {
  AT_END,
  type Answer,
  type DirectTarget,
  FIRST_COOKIE,
  fitting,
  type Found,
  type ListRequest,
  type Opened,
  type OpenRequest,
  type Page,
  type Store,
  STORE_ID_BYTES,
} from './store.js';

const MAX_OPEN_BYTES = 64 * 1024 * 1024;
const HANDLES_KEPT = 4096;

/** With no name, the directory. */
interface Attribute {
  file: FileHandle;
  name?: ByteString;
}

function notSupported(): never {
  throw new Refusal(Status.NOTSUPP);
}

/** Notes a failed write, after which the copy must not become the value. */
class Copy extends MemoryFile {
  isSpoilt = false;

  override writeInline(position: number, data: Uint8Array, listener: DoneListener): void {
    refuseUnless(position !== AT_END, Status.NOTSUPP);
    super.writeInline(position, data, this.watching(data.length, listener));
  }

  override writeDirect(
    position: number,
    source: DirectTarget,
    checksum: number,
    listener: DoneListener,
  ): void {
    refuseUnless(position !== AT_END, Status.NOTSUPP);
    super.writeDirect(
      position,
      source,
      checksum,
      this.watching(source.buffers.totalBytes, listener),
    );
  }

  async contents(): Promise<ByteString> {
    const [size] = addon().describeMemoryFile(this.number);
    if (size > MAX_VALUE_BYTES) throw refusal('E2BIG');
    return completed(this.readInline.bind(this, 0, size), ({ memory, payloadAt }) =>
      memory.bytes.toString('latin1', payloadAt, payloadAt + size),
    );
  }

  private watching(length: number, listener: DoneListener): DoneListener {
    return {
      onDone: (outcome) => {
        this.isSpoilt ||= outcome.value < length;
        listener.onDone(outcome);
      },
    };
  }
}

/** What is the same for all users. */
class Common {
  readonly root = randomBytes(STORE_ID_BYTES).toString('latin1');
  readonly key = randomBytes(32);
  readonly verifier = randomBytes(8);
  readonly known = new RecentMap<FileHandle, Attribute>(HANDLES_KEPT);
  readonly space = new Space(MAX_OPEN_BYTES);
}

export class NamedAttributes implements Store {
  readonly root: FileHandle;

  constructor(
    private readonly files: Store,
    private readonly checkWritable: (file: FileHandle) => void,
    readonly common = new Common(),
  ) {
    this.root = common.root;
  }

  directoryOf(file: FileHandle): FileHandle {
    return this.handleOf({ file });
  }

  /** The file that an attribute, or a directory of them, belongs to. */
  ownerOf(handle: FileHandle): FileHandle | undefined {
    return this.common.known.get(handle)?.file;
  }

  async lookUp(directory: FileHandle, names: readonly ByteString[]): Promise<Found> {
    const attribute = this.find(directory, names);
    const attributes = await this.describe(attribute);
    return { file: this.handleOf(attribute), attributes };
  }

  parentOf(directory: FileHandle): FileHandle {
    return this.find(directory, []).file;
  }

  async list(directory: FileHandle, request: ListRequest): Promise<Page> {
    const { file, name } = this.find(directory, []);
    refuseUnless(name === undefined, Status.NOTDIR);
    const names = (await this.files.listExtended(file)).sort();
    const all = names.map((each, index) => ({ name: each, cookie: BigInt(index + FIRST_COOKIE) }));
    const { taken, ended } = fitting(
      all.filter(({ cookie }) => cookie > request.cookie),
      request,
    );
    const entries = await Promise.all(
      taken.map(async (entry) => ({
        ...entry,
        attributes: request.withAttributes
          ? await this.describe({ file, name: entry.name })
          : { type: ObjectType.NAMED_ATTRIBUTE },
      })),
    );
    return { entries, ended, verifier: request.verifier };
  }

  async open(
    directory: FileHandle,
    names: readonly ByteString[],
    request: OpenRequest,
  ): Promise<Opened> {
    const attribute = this.find(directory, names);
    const { file, name } = attribute;
    refuseUnless(name !== undefined, Status.ISDIR);
    if (request.write || request.create) this.checkWritable(file);
    // Without an OPEN there is no CLOSE to tell whether the value was stored.
    refuseUnless(!request.write || names.length > 0, Status.NOTSUPP);
    const replaces = request.create === true && request.truncate === true && !request.exclusive;
    const value = replaces ? undefined : await this.valueOf(file, name, request);
    let isChanged = value === undefined || request.truncate === true;

    const number = this.common.space.createFile();
    const onChange = (): void => {
      isChanged = true;
    };
    const onClose = async (abandoned: boolean): Promise<void> => {
      try {
        if (isChanged && !abandoned && !copy.isSpoilt)
          await this.files.setExtended(file, name, await copy.contents());
      } finally {
        await callOrRefuse(FileCall.CLOSE, number);
      }
    };
    const copy: Copy = new Copy(
      { handle: this.handleOf(attribute), verifier: this.common.verifier, onChange, onClose },
      number,
    );
    if (value && !request.truncate) {
      await completed(copy.writeInline.bind(copy, 0, toBuffer(value)), () => (isChanged = false));
      if (copy.isSpoilt)
        await copy.close().then(() => Promise.reject(new Refusal(Status.RESOURCE)));
    }
    return { opened: copy, created: false, changeInfo: UNKNOWN_CHANGE };
  }

  async remove(directory: FileHandle, name: ByteString): Promise<ChangeInfo> {
    await this.files.setExtended(this.find(directory, [name]).file, name, undefined);
    return UNKNOWN_CHANGE;
  }

  access(handle: FileHandle): Answer<number> {
    return this.files.access(this.find(handle, []).file);
  }

  close(): void {
    this.common.space.close();
  }

  readonly readLink = notSupported;
  readonly create = notSupported;
  readonly rename = notSupported;
  readonly link = notSupported;
  readonly setAttributes = notSupported;
  readonly describeFileSystem = notSupported;
  readonly getExtended = notSupported;
  readonly listExtended = notSupported;
  readonly setExtended = notSupported;
  readonly advise = notSupported;
  readonly commit = notSupported;
  readonly verifierOf = notSupported;
  readonly placeOf = notSupported;

  /** Undefined if it is to be created. */
  private async valueOf(
    file: FileHandle,
    name: ByteString,
    request: OpenRequest,
  ): Promise<ByteString | undefined> {
    let value: ByteString;
    try {
      value = await this.files.getExtended(file, name);
    } catch (error) {
      if (request.create && error instanceof Refusal && error.status === refusal('ENODATA').status)
        return undefined;
      throw error;
    }
    refuseUnless(!request.exclusive, Status.EXIST);
    return value;
  }

  private async describe(attribute: Attribute): Promise<FileAttributes> {
    const { file, name } = attribute;
    const size = name === undefined ? 0 : (await this.files.getExtended(file, name)).length;
    return {
      ...(await this.files.lookUp(file, [])).attributes,
      type: name === undefined ? ObjectType.ATTRIBUTE_DIRECTORY : ObjectType.NAMED_ATTRIBUTE,
      size: BigInt(size),
      handle: this.handleOf(attribute),
    };
  }

  private find(handle: FileHandle, names: readonly ByteString[]): Attribute {
    const start = this.common.known.get(handle);
    refuseUnless(start !== undefined, Status.FHEXPIRED);
    const [name] = names;
    if (name === undefined) return start;
    refuseUnless(start.name === undefined && names.length === 1, Status.NOTDIR);
    refuseUnless(!name.includes('\0'));
    if (name === '' || name.length > MAX_NAME_BYTES) throw refusal('ERANGE');
    return { file: start.file, name };
  }

  private handleOf(attribute: Attribute): FileHandle {
    const digest = createHmac('sha512', this.common.key).update(
      attribute.file + (attribute.name ?? ''),
      'latin1',
    );
    const handle = (this.root + digest.digest('binary')).slice(0, fileHandle.size);
    this.common.known.set(handle, attribute);
    return handle;
  }
}
