// The tree that a receiver is building, and the steps that change it.
import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { Refusal, Status } from '../../protocol/status.js';
import {
  type FileHandle,
  MAX_TRANSFER_BYTES,
  ObjectType,
  type Time,
} from '../../protocol/types.js';
import { actsAsCallers } from '../../server/auth/principal.js';
import { readBytes, writeBytes } from '../../storage/file-bytes.js';
import { type StoreFile } from '../../storage/store.js';
import { WORK } from '../member/layout.js';
import { type Sums, sumsOf } from './blocks.js';
import { concerning } from './failures.js';
import { type Folder, parentPath } from './folder.js';
import { extendedNamesOf } from './sources.js';
import { type Description, type Step } from './steps.js';
import { CARRIED } from './work.js';

/** Paths that start like this lead into the location's work directory. */
export const CARRIED_PREFIX = `${WORK}/`;
const PARTS = 'parts';
const SET_ID_BITS = 0o6000;

function timeOf([seconds, nanoseconds]: [number, number]): Time {
  return { seconds: BigInt(seconds), nanoseconds };
}

export class Draft {
  /** By path. */
  readonly stamps = new Map<ByteString, string>();
  private readonly parts: Folder;
  private readonly opened = new Map<number, { file: StoreFile; basis: StoreFile | undefined }>();

  constructor(
    readonly tree: Folder,
    /** What was there before. */
    private readonly former: Folder,
    private readonly work: Folder,
  ) {
    this.parts = work.below(PARTS);
  }

  async prepare(): Promise<void> {
    await this.parts.removeAll();
    await this.parts.make(0o700);
    await this.tree.make(0o700);
  }

  /** Undefined if there is no such file to go by. */
  async sumsOf(basis: ByteString | number): Promise<Sums | undefined> {
    const [folder, path] = this.basisAt(basis);
    try {
      const { type, size } = (await folder.get(path)).attributes;
      if (type !== ObjectType.REGULAR) return undefined;
      const file = await folder.open(path, { read: true });
      return await sumsOf(file, Number(size)).finally(() => file.close());
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      // Without sums, the sender sends the whole file instead of the differences.
      return undefined;
    }
  }

  async apply(steps: readonly Step[], body: Buffer): Promise<void> {
    let at = 0;
    for (const step of steps) {
      const data = body.subarray(at, (at += step.do === 'write' ? step.length : 0));
      const path = 'path' in step ? step.path : 'paths' in step ? step.paths[0] : undefined;
      await (path === undefined
        ? this.take(step, data)
        : concerning(path, () => this.take(step, data)));
    }
  }

  async close(): Promise<void> {
    // Files that are still open are unfinished parts, which are removed next, so errors do not matter.
    await Promise.allSettled([...this.opened.keys()].map((number) => this.closeFile(number)));
    await this.parts.removeAll();
  }

  /** Where a path of the sender's is here. */
  locate(path: ByteString): [Folder, ByteString] {
    if (path.startsWith(CARRIED_PREFIX))
      return [this.work.below(CARRIED), path.slice(CARRIED_PREFIX.length)];
    if (path.split('/').includes(WORK))
      throw new DafsError('EPROTO', 'a path leads into a work directory');
    return [this.tree, path];
  }

  private async take(step: Step, data: Buffer): Promise<void> {
    const { parts } = this;
    switch (step.do) {
      case 'keep': {
        const [folder, path] = this.locate(step.path);
        return folder.link(path, parts, String(step.file));
      }
      case 'discard':
        await this.closeFile(step.file);
        return parts.remove(String(step.file));
      case 'remove': {
        const [folder, path] = await this.toChange(step.path);
        this.stamps.delete(step.path);
        return folder.remove(path);
      }
      case 'directory': {
        const [folder, path] = await this.toChange(step.path);
        await folder.create(path, { type: ObjectType.DIRECTORY, mode: 0o700 });
        return;
      }
      case 'describe':
        this.stamps.set(step.path, step.stamp);
        return this.describe(...this.locate(step.path), step.description);
      case 'special': {
        const [major = 0, minor = 0] = step.device ?? [];
        const device = step.device && { major: BigInt(major), minor: BigInt(minor) };
        await parts.create(String(step.file), {
          type: step.type,
          mode: 0o600,
          target: step.target,
          device,
        });
        return;
      }
      case 'open':
        return this.openFile(step);
      case 'write':
        return writeBytes(this.fileOf(step.file).file, step.position, data);
      case 'copy':
        return this.copy(step);
      case 'place':
        await this.closeFile(step.file);
        if (step.description) await this.describe(parts, String(step.file), step.description);
        return this.name(parts, String(step.file), step, true);
      case 'share':
        return this.name(this.former, step.from, step, false);
    }
  }

  private basisAt(basis: ByteString | number): [Folder, ByteString] {
    return typeof basis === 'number' ? [this.parts, String(basis)] : [this.former, basis];
  }

  private async toChange(given: ByteString): Promise<[Folder, ByteString]> {
    const [folder, path] = this.locate(given);
    if (path === '') throw new DafsError('EPROTO', 'a step would replace the root');
    if (folder === this.tree) await folder.makeWritable(parentPath(path));
    else await folder.make(0o700);
    return [folder, path];
  }

  private async openFile({
    file: number,
    size,
    basis,
  }: Extract<Step, { do: 'open' }>): Promise<void> {
    const isNew = basis !== number;
    const file = await this.parts.open(String(number), {
      write: true,
      create: isNew,
      exclusive: isNew,
    });
    const opened = { file, basis: undefined as StoreFile | undefined };
    this.opened.set(number, opened);
    if (size > 0 || !isNew) await file.truncate(size);
    if (basis === undefined || !isNew) return;
    const [folder, path] = this.basisAt(basis);
    opened.basis = await folder.open(path, { read: true });
  }

  private fileOf(number: number): { file: StoreFile; basis: StoreFile | undefined } {
    const opened = this.opened.get(number);
    if (opened) return opened;
    throw new DafsError('EPROTO', 'a step names a file that is not open');
  }

  private async closeFile(number: number): Promise<void> {
    const opened = this.opened.get(number);
    this.opened.delete(number);
    await Promise.all([opened?.file.close(), opened?.basis?.close()]);
  }

  private async copy({
    file: number,
    position,
    from,
    length,
  }: Extract<Step, { do: 'copy' }>): Promise<void> {
    const { file, basis } = this.fileOf(number);
    for (let done = 0; done < length;) {
      const data =
        basis && (await readBytes(basis, from + done, Math.min(length - done, MAX_TRANSFER_BYTES)));
      if (!data?.length)
        throw new DafsError('EIO', 'a file has been cut short while it was being copied');
      await writeBytes(file, position + done, data);
      done += data.length;
    }
  }

  private async name(
    folder: Folder,
    path: ByteString,
    { paths, stamp }: { paths: ByteString[]; stamp: string },
    moves: boolean,
  ): Promise<void> {
    for (const [index, each] of paths.entries()) {
      const to = await this.toChange(each);
      await (moves && index === paths.length - 1
        ? folder.rename(path, ...to)
        : folder.link(path, ...to));
      this.stamps.set(each, stamp);
    }
  }

  /** In this order, since a new owner takes away capabilities, and an access list changes the mode. */
  private async describe(
    folder: Folder,
    path: ByteString,
    description: Description,
  ): Promise<void> {
    const { store } = folder;
    const { owner, group, extended } = description;
    const { file, attributes } = await folder.get(path);
    const isRoot = actsAsCallers();
    let { mode } = description;
    if (Number(attributes.owner) !== owner || Number(attributes.group) !== group) {
      try {
        await store.setAttributes(file, { owner, group });
      } catch (error) {
        // A server that is not root keeps all as its own.
        if (isRoot || !(error instanceof Refusal && error.status === Status.PERM)) throw error;
        mode &= ~SET_ID_BITS;
      }
    }
    if (extended) await this.setExtended(folder, path, file, extended);
    if (!isRoot && attributes.type === ObjectType.DIRECTORY) mode |= 0o500;
    await store.setAttributes(file, {
      mode: attributes.type === ObjectType.SYMLINK ? undefined : mode,
      accessTime: timeOf(description.accessed),
      modifyTime: timeOf(description.modified),
    });
  }

  private async setExtended(
    folder: Folder,
    path: ByteString,
    file: FileHandle,
    wanted: [ByteString, ByteString][],
  ): Promise<void> {
    const { store } = folder;
    const names = new Set(wanted.map(([name]) => name));
    // A label is the business of this host's security module.
    const unwanted = (await extendedNamesOf(store, file)).filter(
      (name) => !names.has(name) && name !== 'security.selinux',
    );
    if (unwanted.length + wanted.length > 0) await folder.makeWritable(path);
    for (const name of unwanted) await store.setExtended(file, name, undefined);
    for (const [name, value] of wanted) await store.setExtended(file, name, value);
  }
}
