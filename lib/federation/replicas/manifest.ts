// What one version of a replica holds. Its file is named for the version's root directory, so
// whichever directory a crash has left in place has the right one. docs/state.md has the format.
import { z } from 'zod';

import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { type FileHandle } from '../../protocol/types.js';
import { type Folder, ignoreGone } from '../copy/folder.js';
import { digestOf, idIn, idOf, isDirectory, type Listed, type Listing } from '../copy/listing.js';

const FORMAT_VERSION = 1;
export const MANIFEST_PREFIX = 'manifest-';

const schema = z.object({
  format: z.literal(FORMAT_VERSION),
  atMs: z.number(),
  files: z.array(z.tuple([z.string(), z.string(), z.string()])),
});

/** What shows that a file on this server is still as it was made. */
function checkOf(listed: Listed): string {
  const {
    file,
    size,
    description: { mode, modified },
  } = listed;
  return isDirectory(listed) ? '' : [idOf(file), size, mode, ...modified].join(':');
}

export class Manifest {
  /** The original's stamps, by the `idOf` of the files here. */
  readonly stampsById = new Map<string, string>();
  readonly digest: string;

  private constructor(
    readonly name: string,
    /** The moment that it shows. */
    readonly atMs: number,
    readonly files: ReadonlyMap<ByteString, { stamp: string; check: string }>,
  ) {
    for (const { stamp, check } of files.values())
      if (check !== '') this.stampsById.set(idIn(check), stamp);
    this.digest = digestOf(Array.from(files, ([path, { stamp }]) => [path, stamp]));
  }

  static of(tree: Listing, stamps: ReadonlyMap<ByteString, string>, atMs: number): Manifest {
    const files = Array.from(
      tree.values(),
      (listed) =>
        [listed.path, { stamp: stamps.get(listed.path) ?? '', check: checkOf(listed) }] as const,
    );
    return new Manifest(nameOf((tree.get('') as Listed).file), atMs, new Map(files));
  }

  /** Undefined if `tree` is not a version. One that is damaged is none, and the next update replaces it. */
  static async load(work: Folder, tree: Folder): Promise<Manifest | undefined> {
    const root = await tree.find();
    const bytes = root && (await work.read(nameOf(root.file)).catch(ignoreGone));
    if (!root || !bytes) return undefined;
    let json: unknown;
    try {
      json = JSON.parse(bytes.toString());
    } catch {
      // A replica without a manifest is not served, and the next update copies it again.
      return undefined;
    }
    if (Number((Object(json) as { format?: unknown }).format) > FORMAT_VERSION)
      throw new DafsError('ENOTSUP', 'the replica was written by a newer dafs-native; run that');
    const { data } = schema.safeParse(json);
    const files = data?.files.map(([path, stamp, check]) => [path, { stamp, check }] as const);
    return data && new Manifest(nameOf(root.file), data.atMs, new Map(files));
  }

  save(work: Folder): Promise<void> {
    const files = Array.from(this.files, ([path, { stamp, check }]) => [path, stamp, check]);
    return work.write(
      this.name,
      Buffer.from(JSON.stringify({ format: FORMAT_VERSION, atMs: this.atMs, files })),
    );
  }

  /** Empty for a file that is not ours, or has been altered here. */
  stampOf(listed: Listed): string {
    const known = this.files.get(listed.path);
    return known?.check === checkOf(listed) ? known.stamp : '';
  }
}

function nameOf(root: FileHandle): string {
  return MANIFEST_PREFIX + idOf(root);
}
