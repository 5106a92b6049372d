import { doNothing } from '../base/abort.js';
import { type ByteString } from '../base/byte-string.js';
import { DafsError, ignoring } from '../base/errors.js';
import { type Link } from '../client/link.js';
import { type Names } from '../client/paths/resolver.js';
import { STAT_ATTRIBUTES } from '../client/paths/stats.js';
import { resultOf } from '../client/session/session.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { ChainFlag } from '../protocol/chaining.js';
import { type Procedure } from '../protocol/procedure.js';
import { GETATTR_INLINE } from '../protocol/procedures/attributes.js';
import { LOOKUP } from '../protocol/procedures/files.js';
import { type FileHandle } from '../protocol/types.js';
import { step } from '../transport/call.js';
import { type Callers } from './callers.js';
import { type Node, type Nodes, type Place } from './nodes.js';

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

export function isStale(error: unknown): boolean {
  return (
    error instanceof DafsError && ['STALE', 'FHEXPIRED', 'BADHANDLE'].includes(error.status ?? '')
  );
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
    private readonly rootNames: Names,
  ) {}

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

  /** Where a reclaim should look for the file, from the server's root. */
  namesOf(node: Node, ...further: ByteString[]): Names | undefined {
    if (node.isRemoved) return undefined;
    let bytes = 0;
    return [...this.rootNames, ...node.path, ...further].filter(
      ({ length }) => (bytes += length + BYTES_AROUND_NAME) <= MAX_NAMES_BYTES,
    );
  }

  /** Whether the file is still under one of its names. `below` are those that wait for it. */
  private async recall(link: Link, node: Node, below: Node[]): Promise<boolean> {
    if (node === this.nodes.root) {
      this.nodes.replaceRoot(await link.resolver.directoryAt('/'));
      return true;
    }
    if (below.includes(node)) return false;
    for (const place of node.places) {
      const findBy = (each: Link): Promise<FileAttributes> =>
        this.find(each, place, [...below, node]);
      // A working directory may lie under one that its user cannot search.
      const found = await findBy(link)
        .catch(ignoring('EACCES'))
        .then(async (first) => first ?? findBy(await this.callers.own()))
        .catch(doNothing);
      if (found?.handle === node.handle) return true;
    }
    return false;
  }
}
