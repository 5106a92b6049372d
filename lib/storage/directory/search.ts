// Finds files that have moved since they were last seen. Opening by inode would take privileges.
import { type ByteString, toBuffer } from '../../base/byte-string.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { FileCall } from '../native/file-call.js';
import { type Entry, ignoreDeadEnd, type Place } from '../store.js';
import { DEVICE_BYTES } from './file-status.js';
import { type Listings } from './listings.js';
import { type Reached, type Tree } from './tree.js';

const PAGE = { budgetBytes: 128 * 1024, entryBytes: 32, withAttributes: false };

interface Wanted {
  readonly identity: ByteString;
  readonly inode: bigint;
  readonly place: Place;
  readonly mostEntries: number;
  found?: FileHandle;
}

const GENERATION_AT = 16;
/** How far to look for a file whose handle must be brought up to date. */
const MIGRATION_ENTRIES = 1_000_000;
const YEAR_2000_NS = 946_684_800n * 1_000_000_000n;

function generationOf(identity: ByteString): bigint {
  return toBuffer(identity).readBigUint64LE(GENERATION_AT);
}

/**
 * Whether the file has the inode number and generation of `identity`. Handles that were made without
 * AT_HANDLE_FID on overlayfs, by an older server or kernel, have the birth time as their generation.
 */
function matches({ node, status }: Reached, identity: ByteString): boolean {
  if (node.identity.endsWith(identity.slice(DEVICE_BYTES))) return true;
  const born = status.attributes.createTime;
  return (
    born !== undefined &&
    node.identity.startsWith(identity.slice(DEVICE_BYTES, GENERATION_AT), DEVICE_BYTES) &&
    generationOf(identity) === born.seconds * 1_000_000_000n + BigInt(born.nanoseconds)
  );
}

function mayHoldBirthTime(identity: ByteString): boolean {
  const generation = generationOf(identity);
  return generation > YEAR_2000_NS && generation < BigInt(Date.now()) * 1_000_000n;
}

export class Search {
  /** Those who come while one search runs share the next. */
  private next: { wanted: Wanted[]; done: Promise<void> } | undefined;
  private running: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly tree: Tree,
    private readonly listings: Listings,
    private readonly hasOverlay: boolean,
  ) {}

  async find(
    identity: ByteString,
    place: Place,
    entriesAsked: number,
  ): Promise<FileHandle | undefined> {
    // At its own place it is known also if its file system has got another device number.
    const there = await this.fileAt(place);
    if (there && matches(there, identity)) return there.node.handle;
    // A file that has moved keeps an ordinary handle, but one with a birth time must be replaced.
    const needsMigration = this.hasOverlay && mayHoldBirthTime(identity);
    const mostEntries = Math.max(entriesAsked, needsMigration ? MIGRATION_ENTRIES : 0);
    if (mostEntries === 0) return undefined;

    const inode = toBuffer(identity).readBigUint64LE(DEVICE_BYTES);
    const one: Wanted = { identity, inode, place, mostEntries };
    const { wanted, done } = (this.next ??= this.plan());
    wanted.push(one);
    await done;
    return one.found;
  }

  private plan(): { wanted: Wanted[]; done: Promise<void> } {
    const wanted: Wanted[] = [];
    const done = this.running.then(() => {
      this.next = undefined;
      return this.scan(wanted);
    });
    this.running = Promise.allSettled([done]);
    return { wanted, done };
  }

  /** Breadth first, from the directories that the files were in and those above them. */
  private async scan(all: readonly Wanted[]): Promise<void> {
    const starts = all.flatMap(({ place }) => place.map((_, depth) => place.slice(0, depth)));
    const paths = new Set(
      [...starts.sort((a, b) => b.length - a.length), []].map((place) => place.join('/')),
    );
    let entriesSeen = 0;
    for (const path of paths) {
      const wanted = all.filter(({ found, mostEntries }) => !found && entriesSeen < mostEntries);
      if (wanted.length === 0) return;
      const inodes = new Set(wanted.map(({ inode }) => inode));
      const place = path === '' ? [] : path.split('/');
      for await (const { name, attributes } of this.entriesOf(place)) {
        entriesSeen++;
        if (attributes.type === ObjectType.DIRECTORY) paths.add([...place, name].join('/'));
        if (!inodes.has(attributes.fileId ?? 0n)) continue;
        const file = await this.fileAt([...place, name]);
        if (!file) continue;
        const device = file.node.identity.slice(0, DEVICE_BYTES);
        for (const one of wanted)
          if (one.identity.startsWith(device) && matches(file, one.identity))
            one.found = file.node.handle;
      }
    }
  }

  private async *entriesOf(place: Place): AsyncGenerator<Entry> {
    const directory = (await this.fileAt(place))?.node;
    for (let from = { cookie: 0n, verifier: '' }; directory;) {
      const page = await this.listings
        .page(this.tree, directory.handle, { ...PAGE, ...from })
        .catch(ignoreDeadEnd);
      if (!page) return;
      yield* page.entries;
      const last = page.entries.at(-1);
      if (page.ended || !last) return;
      from = { cookie: last.cookie, verifier: page.verifier };
    }
  }

  private fileAt(place: Place): Promise<Reached | undefined> {
    return this.tree.follow(this.tree.root.handle, place, FileCall.LOOK_UP).catch(ignoreDeadEnd);
  }
}
