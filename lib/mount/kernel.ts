import { type ByteString, toBuffer } from '../base/byte-string.js';
import { codeOfErrno, DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { readSection } from '../protocol/procedure.js';
import { getUint64, Reader, type WireMemory } from '../protocol/wire.js';
import { addon, native } from '../transport/addon.js';
import { completed, type Endpoint, engine, Interest, type Outcome } from '../transport/engine.js';
import { type Place } from './nodes.js';
import { type FuseArguments, FuseOperation, fuseRequest } from './records.js';

export interface KernelListener {
  /** `data` is valid only until this returns. */
  onRequest(given: FuseArguments, data: Buffer): void;
  /** The last user of an unmounted file system has gone, or else /dev/fuse has failed with this code. */
  onEnd(failure: string | undefined): void;
}

const AT = fuseRequest.offsets;
const NO_DATA = Buffer.alloc(0);

/** By hand, and only the fields that a read or write has. */
function transferAt(view: DataView, at: number): FuseArguments {
  return {
    operation: view.getUint32(at + AT.operation, true),
    id: view.getUint32(at + AT.id, true),
    handle: getUint64(view, at + AT.handle, true),
    position: getUint64(view, at + AT.position, true),
    length: getUint64(view, at + AT.length, true),
    pid: view.getUint32(at + AT.pid, true),
    flags: view.getUint32(at + AT.flags, true),
    options: view.getUint32(at + AT.options, true),
  } as FuseArguments;
}

/** Has the addon start something on another thread, and gives its errno or 0. */
function onOtherThread(start: (tag: number) => void): Promise<number> {
  return completed(
    (listener) => {
      start(engine().tagFor(listener));
      engine().run();
    },
    ({ error }) => error,
  );
}

/** A lazy umount(2). Gives its errno or 0. */
export function detachMount(path: ByteString): Promise<number> {
  return onOtherThread((tag) => {
    addon().detachMount(toBuffer(path), tag);
  });
}

/** The typed face of csrc/fuse. After `close()` its methods do nothing. */
export class Kernel implements Endpoint {
  private id: number | undefined;
  private readonly notices = new Tally();

  constructor(private readonly listener: KernelListener) {}

  mount(path: ByteString, options: string, maxWriteBytes: number, checksLists: boolean): void {
    const { endpoints } = engine();
    this.id = native((loaded) => loaded.mount(toBuffer(path), options, maxWriteBytes, checksLists));
    endpoints.set(this.id, this);
    // Polling for the next request would keep its maker from the core.
    engine().changeInterest(Interest.NONE, Interest.PATIENT);
  }

  /** Negative if the kernel has not taken it. */
  answer(request: number, kind: number, value: number, bytes?: Uint8Array, length = 0): number {
    if (this.id === undefined) return -1;
    engine().run();
    return addon().answerKernel(this.id, request, kind, value, bytes, length);
  }

  dropAttributes(node: number): void {
    if (this.id !== undefined) addon().dropAttributes(this.id, node);
  }

  /** With the attributes. Pages that were changed through a mapping are written first. */
  dropPages(node: number): Promise<void> {
    return this.notify((id, tag) => {
      addon().dropPages(id, node, tag);
    });
  }

  /** It forgets a file once that has no name and no user. */
  dropNames(places: readonly Place[]): Promise<void> {
    const directories = places.map(({ directory }) => directory.id);
    const names = places.map(({ name }) => toBuffer(name));
    return this.notify((id, tag) => {
      addon().dropNames(id, directories, names, tag);
    });
  }

  /** Programs that still use the mount get ENOTCONN from then on. Requests must be answered meanwhile. */
  async close(): Promise<void> {
    while (this.notices.count > 0) await this.notices.idle();
    if (this.id === undefined) return;
    addon().endMount(this.id);
    engine().endpoints.delete(this.id);
    engine().changeInterest(Interest.PATIENT, Interest.NONE);
    this.id = undefined;
  }

  onMessage(memory: WireMemory, at: number, length: number): void {
    const { view, bytes } = memory;
    const operation = view.getUint32(at + AT.operation, true);
    const given =
      operation === FuseOperation.READ || operation === FuseOperation.WRITE
        ? transferAt(view, at)
        : readSection(new Reader(memory, at + length, true), fuseRequest, at);
    const hasData = length > fuseRequest.size;
    this.listener.onRequest(
      given,
      hasData ? bytes.subarray(at + fuseRequest.size, at + length) : NO_DATA,
    );
  }

  onEvent(_kind: number, _id: number, { error }: Outcome): void {
    const code = codeOfErrno(error);
    this.listener.onEnd(code === 'ENODEV' ? undefined : code);
  }

  /** For what waits in the kernel until other requests are answered. */
  private async notify(start: (id: number, tag: number) => void): Promise<void> {
    const { id } = this;
    if (id === undefined) return;
    const errno = await this.notices.track(() => onOtherThread(start.bind(undefined, id)));
    if (errno !== 0)
      throw new DafsError(codeOfErrno(errno), 'the kernel has not dropped its cache');
  }
}
