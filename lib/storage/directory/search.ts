// Finds files that have moved since they were last seen. Opening by inode would take privileges.
import { doNothing } from '../../base/abort.js';
import { type ByteString, toBuffer } from '../../base/byte-string.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { FileCall } from '../native/file-call.js';
import { type Entry, ignoreDeadEnd, type Place } from '../store.js';
import { DEVICE_BYTES } from './file-status.js';
import { type Listings } from './listings.js';
import { type Node } from './node-table.js';
import { type Tree } from './tree.js';

const PAGE = { budgetBytes: 128 * 1024, entryBytes: 32, withAttributes: false };

interface Wanted {
  readonly identity: ByteString;
  readonly inode: bigint;
  readonly place: Place;
  readonly mostEntries: number;
  found?: FileHandle;
}

export class Search {
  /** Those who come while one search runs share the next. */
  private next: { wanted: Wanted[]; done: Promise<void> } | undefined;
  private running = Promise.resolve();

  constructor(
    private readonly tree: Tree,
    private readonly listings: Listings,
  ) {}

  async find(
    identity: ByteString,
    place: Place,
    mostEntries: number,
  ): Promise<FileHandle | undefined> {
    // At its own place it is known also if its file system has got another device number.
    const there = await this.nodeAt(place);
    if (there?.identity.endsWith(identity.slice(DEVICE_BYTES))) return there.handle;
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
    this.running = done.catch(doNothing);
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
        const node = await this.nodeAt([...place, name]);
        for (const one of wanted) if (one.identity === node?.identity) one.found = node.handle;
      }
    }
  }

  private async *entriesOf(place: Place): AsyncGenerator<Entry> {
    const directory = await this.nodeAt(place);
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

  private async nodeAt(place: Place): Promise<Node | undefined> {
    return (
      await this.tree.follow(this.tree.root.handle, place, FileCall.LOOK_UP).catch(ignoreDeadEnd)
    )?.node;
  }
}
