import { type ByteString } from '../../base/byte-string.js';
import { type Link } from '../../client/link.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { type MountContext } from '../context.js';
import { type Node, type Place } from '../nodes.js';
import { type Request } from '../request.js';
import { discard, type Opened, openPlace } from './opens.js';

const KEPT_MS = 2000;

interface SecondTry {
  readonly name: ByteString;
  readonly flags: number;
  readonly timer: NodeJS.Timeout;
  opened?: Opened | undefined;
}

/**
 * An open that finds its name given to another file fails with ESTALE, and the kernel then looks the
 * path up anew, but only once. So that lookup opens the file already, and nobody can replace it again.
 *
 * A lookup does not say which call it is for, and an open must never get what was opened for an
 * earlier one. So each lookup opens anew, and meanwhile the kernel may not keep the file's name.
 */
export class SecondTries {
  private readonly byPid = new Map<number, SecondTry>();

  constructor(private readonly mount: MountContext) {}

  expect({ given: { pid, flags } }: Request, name: ByteString): void {
    const timer = setTimeout(this.end.bind(this, pid), KEPT_MS).unref();
    this.byPid.set(pid, { name, flags, timer });
  }

  hasOpened({ handle }: Node): boolean {
    for (const { opened } of this.byPid.values()) if (opened?.open.handle === handle) return true;
    return false;
  }

  end(pid: number): void {
    const opened = this.take(pid)?.opened;
    if (opened) discard(opened);
  }

  /** For a lookup. Gives what it has opened, if anything. */
  async openAhead(
    link: Link,
    { given: { pid } }: Request,
    place: Place,
  ): Promise<FileAttributes | undefined> {
    const expected = this.byPid.get(pid);
    if (expected?.name !== place.name) return undefined;
    const opened = await openPlace(this.mount, link, place, expected.flags).catch(() => undefined);
    const isWanted = this.byPid.get(pid) === expected;
    const unused = isWanted ? expected.opened : opened;
    if (isWanted) expected.opened = opened;
    if (unused) discard(unused);
    return opened?.attributes;
  }

  /** For an open. Gives what its lookup has opened, if anything. */
  resume({ given: { pid, flags } }: Request, link: Link, node: Node): Opened | undefined {
    const { opened, flags: expected } = this.take(pid) ?? {};
    if (opened?.open.handle === node.handle && opened.open.link === link && expected === flags)
      return opened;
    if (opened) discard(opened);
    return undefined;
  }

  private take(pid: number): SecondTry | undefined {
    const expected = this.byPid.get(pid);
    this.byPid.delete(pid);
    clearTimeout(expected?.timer);
    return expected;
  }
}
