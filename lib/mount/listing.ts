// Requests on open directories. Nothing is read ahead, so an entry is never older than its request.
import { constants } from 'node:fs';

import { type ByteString } from '../base/byte-string.js';
import { hasCode } from '../base/errors.js';
import { isStale } from '../client/cell/detours.js';
import { type Link } from '../client/link.js';
import { checkNames, FIRST_PAGE } from '../client/paths/listing.js';
import { STAT_ATTRIBUTES } from '../client/paths/stats.js';
import { type FileAttributes, fileAttributes } from '../protocol/attributes.js';
import { type ValueOf } from '../protocol/layout.js';
import { writeSection } from '../protocol/procedure.js';
import { COMMIT } from '../protocol/procedures/data.js';
import { type DirectoryEntry, READDIR_INLINE } from '../protocol/procedures/directories.js';
import { type FileHandle, MODE_BY_TYPE, ObjectType } from '../protocol/types.js';
import { wireMemory, Writer } from '../protocol/wire.js';
import { mayAccess } from './attributes.js';
import { type Handler, type MountContext } from './context.js';
import { type Node } from './nodes.js';
import {
  FuseAnswer,
  type FuseArguments,
  type FuseEntry,
  fuseEntry,
  FuseOperation,
  FuseOption,
} from './records.js';
import { type Request } from './request.js';
import { BLANK_ENTRY, entryOf } from './showing.js';

const PLAIN = fileAttributes.bitmapOf(['type', 'fileId']);
/** As many as fit the 4 KiB that the kernel usually asks for. */
const MAX_AT_ONCE = 128;
const output = wireMemory(Buffer.allocUnsafeSlow(128 * 1024));

/** The kernel's offsets count entries, since the server's cookies may not fit a program's `off_t`. */
export class Listing {
  /** Each leads past the entry with its index. */
  private readonly cookies: bigint[] = [];
  /** The last page, if it has no attributes that could grow old. The kernel takes a little at a time. */
  private kept = { index: 0, entries: [] as DirectoryEntry[] };
  private verifier = '';
  private hasEnded = false;
  /** Within a fileset: the names so far, by index, and the directory that the cookies are of. */
  private readonly names: ByteString[] = [];
  private listed: FileHandle;
  private repeats: Set<ByteString> | undefined;

  constructor(
    private readonly mount: MountContext,
    private readonly opener: FuseArguments,
    readonly node: Node,
  ) {
    this.listed = node.handle;
  }

  get link(): Link | Promise<Link> {
    return this.mount.remote.linkOf(this.opener, this.node);
  }

  /** Some of the entries from this index on; none at the end. */
  async from(index: number, wanted: bigint): Promise<DirectoryEntry[]> {
    const { cookies, kept } = this;
    const skipped = index - kept.index;
    if (wanted === PLAIN && skipped > 0 && skipped < kept.entries.length)
      return kept.entries.slice(skipped, skipped + MAX_AT_ONCE);
    if (index === 0) {
      this.verifier = '';
      this.hasEnded = false;
      cookies.length = 0;
      this.repeats = undefined;
    }
    // An offset from an earlier open is reached by counting.
    while (cookies.length < index && !this.hasEnded) await this.page(cookies.length, PLAIN);
    return index >= cookies.length && this.hasEnded ? [] : this.page(index, wanted);
  }

  private async page(index: number, wanted: bigint): Promise<DirectoryEntry[]> {
    const { cookies, node } = this;
    const link = await this.link;
    const page = await this.mount.remote.reach(link, [node], () => this.fetch(link, index, wanted));
    if (node.area.fileset)
      this.names.splice(index, Infinity, ...page.entries.map(({ name }) => name));
    checkNames(page.entries);
    for (const [offset, { cookie }] of page.entries.entries()) cookies[index + offset] = cookie;
    this.kept = { index, entries: wanted === PLAIN ? page.entries : [] };
    this.verifier = page.verifier;
    this.hasEnded = page.ended || page.entries.length === 0;
    if (this.hasEnded) cookies.length = index + page.entries.length;
    return page.entries;
  }

  /** Another location has other cookies, so there it starts again and passes over what it has given. */
  private async fetch(
    link: Link,
    index: number,
    wanted: bigint,
  ): Promise<ValueOf<typeof READDIR_INLINE.result>> {
    const { handle: file } = this.node;
    let from = { cookie: this.cookies[index - 1] ?? 0n, verifier: this.verifier };
    if (file !== this.listed && index > 0) {
      from = { cookie: 0n, verifier: '' };
      this.repeats = new Set(this.names.slice(0, index));
    }
    for (;;) {
      const page = await link.session.call(READDIR_INLINE, {
        ...FIRST_PAGE,
        ...from,
        file,
        wanted,
      });
      const entries = page.entries.filter(({ name }) => !this.repeats?.has(name));
      const last = page.entries.at(-1);
      if (entries.length > 0 || page.ended || !last) {
        this.listed = file;
        return { ...page, entries };
      }
      from = { cookie: last.cookie, verifier: page.verifier };
    }
  }
}

async function open(mount: MountContext, request: Request): Promise<void> {
  const node = mount.nodes.get(request.given.node);
  const link = await mount.remote.linkOf(request.given);
  // Also where the kernel has checked: a directory that has been replaced must be found anew.
  if (!node.isRemoved) {
    await mayAccess(mount, link, node, constants.R_OK).catch((error: unknown) => {
      // A second try opens the directory that it has found. The server checks each read of it.
      if (!isStale(error) || !mount.secondTries.placeOf(request, node)) throw error;
    });
  }
  const handle = mount.handles.nextId();
  mount.listings.set(handle, new Listing(mount, request.given, node));
  if (!request.record(FuseAnswer.OPENED, fuseEntry, { ...BLANK_ENTRY, handle }))
    mount.listings.delete(handle);
}

async function read(mount: MountContext, request: Request): Promise<void> {
  const { nodes, namesMs } = mount;
  const { handle, position, length, pid } = request.given;
  const listing = mount.listings.get(handle) as Listing;
  const { node: directory } = listing;
  const asksForAttributes = request.has(FuseOption.WITH_ATTRIBUTES);
  const cell = mount.junctions.cellNameIn(directory);
  // '.' and '..' come first.
  const index = Math.max(position - (cell === undefined ? 2 : 3), 0);
  const found = await listing
    .from(index, asksForAttributes && namesMs > 0 ? STAT_ATTRIBUTES : PLAIN)
    .catch((error: unknown) => {
      if (!hasCode(error, 'EACCES')) throw error;
      return listing.from(index, PLAIN); // it may be readable, and not searchable
    });
  if (request.isAnswered) return;

  const bare = (attributes: FileAttributes): FuseEntry => ({
    ...BLANK_ENTRY,
    inode: nodes.inodeOf(attributes, directory.handle),
    mode: MODE_BY_TYPE.get(attributes.type ?? 0) ?? 0,
  });
  const dots: [ByteString, FuseEntry][] = [
    ['.', bare(directory.attributes)],
    ['..', bare((directory.places[0]?.directory ?? directory).attributes)],
  ];
  if (cell !== undefined) dots.push([cell, bare({ type: ObjectType.DIRECTORY, fileId: 1n })]);
  const all = dots.slice(position).concat(
    found.map(({ name, attributes: { values } }) => {
      if (values.handle === undefined) return [name, bare(values)];
      const node = nodes.enter({ directory, name }, values, pid);
      // An entry that does not fit shows the kernel nothing.
      const entry = entryOf(mount, node);
      node.shown = undefined;
      return [name, entry];
    }),
  );
  const writer = new Writer(output, 0, output.bytes.length, true);
  for (const [offset, [name, entry]] of all.entries()) {
    writeSection(writer, fuseEntry, {
      ...entry,
      nameBytes: name.length,
      handle: position + offset + 1,
    });
    output.bytes.write(name, writer.allocate(name.length, 1), 'latin1');
  }
  writer.allocate(0, 8);
  const kind = asksForAttributes ? FuseAnswer.LISTING_WITH_ATTRIBUTES : FuseAnswer.LISTING;
  const taken = request.answer(kind, length, output.bytes, writer.end);
  for (const [, { node }] of all.slice(Math.max(taken, 0))) nodes.forget(node, 1);
}

export const listingHandlers: Record<number, Handler> = {
  [FuseOperation.OPENDIR]: open,
  [FuseOperation.READDIR]: read,
  [FuseOperation.RELEASEDIR]({ listings }, { given }) {
    listings.delete(given.handle);
  },
  async [FuseOperation.FSYNCDIR]({ listings, remote }, { given }) {
    const { link, node } = listings.get(given.handle) as Listing;
    if (!node.isRemoved) await remote.call(await link, node, COMMIT, { position: 0n, length: 0 });
  },
};
