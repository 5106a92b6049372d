import { type ByteString } from '../base/byte-string.js';
import { hasCode, ignoring } from '../base/errors.js';
import { type Fileset } from '../client/cell/atlas.js';
import { isStale } from '../client/cell/detours.js';
import { type Link } from '../client/link.js';
import { type Names } from '../client/paths/resolver.js';
import { STAT_ATTRIBUTES } from '../client/paths/stats.js';
import { resultOf } from '../client/session/session.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { ChainFlag } from '../protocol/chaining.js';
import { type Procedure } from '../protocol/procedure.js';
import { GETATTR_INLINE } from '../protocol/procedures/attributes.js';
import { LOOKUP, READLINK_INLINE } from '../protocol/procedures/files.js';
import { type FileHandle } from '../protocol/types.js';
import { step } from '../transport/call.js';
import { type Callers } from './callers.js';
import { type Node, type Nodes, type Place } from './nodes.js';
import { type FuseArguments } from './records.js';

const MAX_TRIES = 4;
/** The names that a reclaim gives must fit in the smallest message. The server searches from there. */
const MAX_NAMES_BYTES = 3500;
const BYTES_AROUND_NAME = 12;

/** For the step after one that finds or opens a file. */
export const DESCRIBE = step(
  GETATTR_INLINE,
  { file: '', wanted: STAT_ATTRIBUTES },
  ChainFlag.HANDLE,
);

const READ_TARGET = step(READLINK_INLINE, { file: '' }, ChainFlag.HANDLE);

export interface Found {
  attributes: FileAttributes;
  /** Of a symbolic link, unless that was replaced before it could be read. */
  target?: ByteString | undefined;
}

export function linkTo(
  fileset: Fileset | undefined,
  home: Link | Promise<Link>,
): Link | Promise<Link> {
  return home instanceof Promise
    ? home.then(({ family }) => family.linkOf(fileset))
    : home.family.linkOf(fileset);
}

/**
 * Calls on the server's files by their handles. A server can use one only while it knows where the
 * file is, so after a restart, or when a name has gone, it is shown the way again.
 */
export class Remote {
  /** Renames that the server may have made, and our names do not show yet. */
  readonly renames = new Set<Promise<unknown>>();

  constructor(
    private readonly nodes: Nodes,
    private readonly callers: Callers,
  ) {}

  /** The caller's, to where the request's file is. */
  linkOf(given: FuseArguments, { area }: Node = this.nodes.get(given.node)): Link | Promise<Link> {
    return linkTo(area.fileset, this.callers.linkOf(given));
  }

  ownLinkTo({ area }: Node): Link | Promise<Link> {
    return linkTo(area.fileset, this.callers.own());
  }

  /** Runs `work`, which uses the handles of `nodes`, again if they have gone stale. */
  async reach<T>(
    link: Link,
    nodes: Node[],
    work: () => Promise<T>,
    below: Node[] = [],
  ): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await work();
      } catch (error) {
        if (tries === MAX_TRIES || !isStale(error)) throw error;
        const hasRenames = below.length === 0 && this.renames.size > 0;
        // Each rename's own request reports its failure.
        if (hasRenames) await Promise.allSettled(this.renames);
        const found = await Promise.all(nodes.map((node) => this.recall(link, node, below)));
        if (!found.includes(true) && !hasRenames) throw error;
      }
    }
  }

  call<Arguments extends { file: FileHandle }, Result>(
    link: Link,
    node: Node,
    procedure: Procedure<Arguments, Result>,
    input: NoInfer<Omit<Arguments, 'file'>>,
  ): Promise<Result> {
    const { session } = link;
    return this.reach(link, [node], async () => {
      const only = step(procedure, { ...input, file: node.handle } as unknown as Arguments);
      const isChange = procedure.class === 'modifying';
      return resultOf(isChange ? (await session.change(only))[0] : await session.ask(only));
    });
  }

  async describe(link: Link, node: Node): Promise<FileAttributes> {
    const { attributes } = await this.call(link, node, GETATTR_INLINE, { wanted: STAT_ATTRIBUTES });
    return (node.attributes = attributes.values);
  }

  find(link: Link, { directory, name }: Place, below?: Node[]): Promise<FileAttributes> {
    const work = async (): Promise<FileAttributes> => {
      const lookUp = step(LOOKUP, { file: directory.handle, path: [name] });
      const [found, described] = await link.session.chain(lookUp, DESCRIBE);
      resultOf(found);
      return resultOf(described).attributes.values;
    };
    return this.reach(link, [directory], work, below);
  }

  findWithTarget(link: Link, { directory, name }: Place): Promise<Found> {
    return this.reach(link, [directory], async () => {
      const lookUp = step(LOOKUP, { file: directory.handle, path: [name] });
      const [found, described, read] = await link.session.chain(lookUp, DESCRIBE, READ_TARGET);
      resultOf(found);
      const { values: attributes } = resultOf(described).attributes;
      return { attributes, target: read.ok ? read.result.target : undefined };
    });
  }

  /** Where a reclaim should look for the file, from the root of its link. */
  namesOf(node: Node, ...further: ByteString[]): Names | undefined {
    if (node.isRemoved) return undefined;
    let bytes = 0;
    return [...node.names, ...further].filter(
      ({ length }) => (bytes += length + BYTES_AROUND_NAME) <= MAX_NAMES_BYTES,
    );
  }

  /** Whether the file is still under one of its names. `below` are those that wait for it. */
  private async recall(link: Link, node: Node, below: Node[]): Promise<boolean> {
    const { nodes } = this;
    if (node === nodes.root) {
      nodes.replaceRoot((await link.resolver.directoryAt('/')).file);
      return true;
    }
    if (node === node.area.top) {
      await link.family.learn(link, []);
      nodes.rebind(node, link.root);
      return true;
    }
    if (below.includes(node)) return false;
    for (const place of node.places) {
      const findBy = (each: Link): Promise<FileAttributes> =>
        this.find(each, place, [...below, node]);
      // A working directory may lie under one that its user cannot search.
      const found = await findBy(link)
        .catch(ignoring('EACCES'))
        .then(async (first) => first ?? findBy(await this.ownLinkTo(node)))
        .catch((error: unknown) => {
          // These say that the file is not under this name. Any other error is the caller's to hear.
          if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP', 'ESTALE', 'EACCES')) throw error;
        });
      if (found && node.livesOnAs(found)) nodes.rebind(node, found.handle ?? '');
      if (found?.handle === node.handle) return true;
    }
    return false;
  }
}
