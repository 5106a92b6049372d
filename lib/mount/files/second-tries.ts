import { constants } from 'node:fs';

import { type ByteString } from '../../base/byte-string.js';
import { DafsError, hasCode } from '../../base/errors.js';
import { isStale } from '../../client/cell/detours.js';
import { type Link } from '../../client/link.js';
import { RaceBudget } from '../../client/paths/system-call.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { ObjectType } from '../../protocol/types.js';
import { type MountContext } from '../context.js';
import { type Node, type Place } from '../nodes.js';
import { isBlocked } from '../processes.js';
import { FuseOperation } from '../records.js';
import { type Found } from '../remote.js';
import { type Request } from '../request.js';
import { discard, NOT_A_FILE, type Opened, openNode, openPlace } from './opens.js';

const { GETATTR, GETXATTR, LOOKUP, OPEN, READLINK } = FuseOperation;
const { O_RDONLY, O_WRONLY } = constants;
const IDLE_MS = 2000;
/**
 * A second try ends after this many lookups, which is more than one system call needs. Otherwise it
 * would never end for a program that only calls stat(2).
 */
const MAX_LOOKUPS = 512;

/** The kernel's repetition of one thread's call. */
interface SecondTry {
  /** The flags of the open, if that is what has failed. */
  readonly flags: number | undefined;
  readonly timer: NodeJS.Timeout;
  /** The nodes that the thread has looked up since, and where. */
  readonly found: Map<Node, Place>;
  /** The targets of the symbolic links among them. */
  readonly targets: Map<Node, ByteString>;
  /** The regular file that it has looked up last. */
  opened: Opened | undefined;
  lookups: number;
  /** Its request that is being handled. It does not expire meanwhile, however long that takes. */
  running: Request | undefined;
}

/** Whether a request is the last of its system call, and not a step of the walk along the path. */
function endsCall(request: Request): boolean {
  const { operation } = request.given;
  if (operation === GETXATTR) return !/^(security|system)\./.test(request.name);
  return operation !== LOOKUP && operation !== GETATTR && operation !== READLINK;
}

/**
 * The kernel makes a call by path in steps: it looks each name up, and then asks for something by
 * node. If another client replaces a file in between, the answer is ESTALE. The kernel then walks the
 * path again, but only once, so that second try must not fail in the same way:
 *
 * - The lookup of a regular file opens it, and the server keeps it within reach whatever becomes of
 *   its name. The lookup of a symbolic link brings its target.
 * - What cannot be held, such as a directory, is found again by its name: see substitutes.ts.
 *
 * A lookup does not say which call it is for, and an open must never get what was opened for an
 * earlier one. So each lookup opens anew, and meanwhile the kernel may not keep the file's name.
 */
export class SecondTries {
  private readonly byPid = new Map<number, SecondTry>();

  constructor(private readonly mount: MountContext) {}

  noteStart(request: Request): void {
    if (this.byPid.size === 0 || request.given.handle !== 0) return;
    const second = this.byPid.get(request.given.pid);
    if (second) second.running = request;
  }

  /** Call before the kernel can act on the answer to a request. */
  noteEnd(request: Request, error: unknown): void {
    const { pid, operation, flags, handle } = request.given;
    // The release of a file that the thread has closed earlier can come in the middle of its next call.
    if (handle !== 0) return;
    if (error !== undefined && hasCode(error, 'ESTALE')) {
      this.begin(pid, operation === OPEN ? flags : undefined);
      return;
    }
    const second = this.byPid.size === 0 ? undefined : this.byPid.get(pid);
    if (second?.running !== request) return;
    second.running = undefined;
    if (endsCall(request)) this.end(pid);
    else second.timer.refresh();
  }

  isRunning({ given }: Request): boolean {
    return this.byPid.has(given.pid);
  }

  /** Where the caller has found the node in its second try, if it has. */
  placeOf({ given }: Request, node: Node): Place | undefined {
    return this.byPid.get(given.pid)?.found.get(node);
  }

  targetOf({ given }: Request, node: Node): ByteString | undefined {
    return this.byPid.get(given.pid)?.targets.get(node);
  }

  hasOpened({ handle }: Node): boolean {
    for (const { opened } of this.byPid.values()) if (opened?.open.handle === handle) return true;
    return false;
  }

  /** The lookup of a second try. `show` answers it, and gives the node. */
  async lookUp(
    link: Link,
    request: Request,
    place: Place,
    show: (attributes: FileAttributes) => Node,
  ): Promise<void> {
    const { pid } = request.given;
    const second = this.byPid.get(pid);
    if (!second || ++second.lookups > MAX_LOOKUPS) {
      this.end(pid);
      show(await this.mount.remote.find(link, place));
      return;
    }
    const { attributes, target } = await this.findAndHold(link, pid, second, place);
    const node = show(attributes);
    second.found.set(node, { directory: request.original ?? place.directory, name: place.name });
    if (target !== undefined) second.targets.set(node, target);
  }

  /** For an open. Gives the file that its lookup has held, if there is one. */
  async resume(
    { given: { pid, flags } }: Request,
    link: Link,
    node: Node,
  ): Promise<Opened | undefined> {
    const second = this.byPid.get(pid);
    const opened = second?.opened;
    if (!second || opened?.open.handle !== node.handle) return undefined;
    if (opened.open.link !== link || second.flags !== flags)
      return openNode(this.mount, link, node, flags);
    second.opened = undefined;
    return opened;
  }

  private async findAndHold(
    link: Link,
    pid: number,
    second: SecondTry,
    place: Place,
  ): Promise<Found> {
    for (const budget = new RaceBudget(); ;) {
      const found = await this.mount.remote.findWithTarget(link, place);
      const { type } = found.attributes;
      if (type === ObjectType.REGULAR) {
        const opened = await this.tryOpen(link, second, place);
        if (opened !== 'replaced') {
          const isWanted = this.byPid.get(pid) === second;
          const unused = isWanted ? second.opened : opened;
          if (isWanted) second.opened = opened;
          if (unused) discard(unused);
          return opened ?? found;
        }
      } else if (type !== ObjectType.SYMLINK || found.target !== undefined) return found;
      if (!budget.allowsRetry(errorOfStatus(Status.STALE))) return found;
    }
  }

  private async tryOpen(
    link: Link,
    { flags }: SecondTry,
    place: Place,
  ): Promise<Opened | 'replaced' | undefined> {
    const open = (each: number): Promise<Opened> => openPlace(this.mount, link, place, each);
    try {
      return await open(flags ?? O_RDONLY).catch((error: unknown) => {
        if (flags !== undefined || !hasCode(error, 'EACCES')) throw error;
        return open(O_WRONLY);
      });
    } catch (error) {
      if (hasCode(error, ...NOT_A_FILE)) return 'replaced';
      if (isStale(error) || !(error instanceof DafsError)) throw error;
      // The lookup has succeeded. If the call needs the file open, its own request meets this error.
      return undefined;
    }
  }

  private begin(pid: number, flags: number | undefined): void {
    this.end(pid);
    const timer = setTimeout(() => {
      if (second.running) return;
      // Between two requests, the call may be waiting for another's slow change of its directory.
      if (isBlocked(pid)) timer.refresh();
      else this.end(pid);
    }, IDLE_MS).unref();
    const second: SecondTry = {
      flags,
      timer,
      found: new Map(),
      targets: new Map(),
      opened: undefined,
      lookups: 0,
      running: undefined,
    };
    this.byPid.set(pid, second);
  }

  private end(pid: number): void {
    const second = this.byPid.get(pid);
    if (!second) return;
    this.byPid.delete(pid);
    clearTimeout(second.timer);
    if (second.opened) discard(second.opened);
  }
}
