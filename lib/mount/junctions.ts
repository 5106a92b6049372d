// Where the mount goes from one fileset of a cell into another.
import { type ByteString } from '../base/byte-string.js';
import { type Fileset } from '../client/cell/atlas.js';
import { STAT_ATTRIBUTES } from '../client/paths/stats.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { GETATTR_INLINE } from '../protocol/procedures/attributes.js';
import { type MountContext } from './context.js';
import { Area, type Node, type Place } from './nodes.js';
import { type FuseArguments, FuseOperation } from './records.js';
import { linkTo } from './remote.js';
import { type Request } from './request.js';

export const MAX_DETOURS = 16;

export class Junctions {
  constructor(
    private readonly mount: MountContext,
    private readonly isServersRoot: boolean,
  ) {}

  /** The name of the cell, where the server's root is a fileset, and so knows nothing of it. */
  cellNameIn(directory: Node): ByteString | undefined {
    const { nodes, callers } = this.mount;
    const lacksIt = this.isServersRoot && directory === nodes.root && directory.area.fileset;
    return lacksIt ? callers.atlas.top?.name : undefined;
  }

  /** Describes the root of the fileset that the name leads into, if it is known to lead into one. */
  async cross(
    given: FuseArguments,
    place: Place,
  ): Promise<{ fileset: Fileset; attributes: FileAttributes } | undefined> {
    for (let tries = 1; ; tries++) {
      const fileset = this.filesetAt(place);
      if (!fileset) return undefined;
      const link = await linkTo(fileset, this.mount.callers.linkOf(given));
      try {
        const { attributes } = await link.session.call(GETATTR_INLINE, {
          file: link.root,
          wanted: STAT_ATTRIBUTES,
        });
        if (this.filesetAt(place) === fileset) return { fileset, attributes: attributes.values };
      } catch (error) {
        if (tries >= MAX_DETOURS || !(await link.family.findDetour(link, [], error))) throw error;
      }
    }
  }

  /** After MOVED: learns where the request's name leads, and whether its directory is still where it was. */
  async reroute({ given, name }: Request): Promise<void> {
    const { nodes, remote } = this.mount;
    const { LOOKUP, RENAME, LINK } = FuseOperation;
    const ids = [
      given.node,
      ...([RENAME, LINK].some((each) => each === given.operation) ? [given.directory] : []),
    ];
    for (const node of ids.map((id) => nodes.get(id))) {
      const link = await remote.linkOf(given, node);
      await link.family.learn(
        link,
        given.operation === LOOKUP ? [...node.names, name] : node.names,
      );
      this.rehome(node);
    }
  }

  private rehome(node: Node): void {
    const { area, names } = node;
    const { fileset, depth } = this.mount.callers.atlas.follow(area.fileset, names);
    if (fileset === area.fileset) return;
    const ancestors = [node, ...node.placesUpTo(area.top).map(({ directory }) => directory)];
    const top = ancestors[names.length - depth] ?? area.top;
    this.mount.nodes.rehome(top, new Area(fileset, area.prefix.slice(depth)));
  }

  private filesetAt({ directory, name }: Place): Fileset | undefined {
    const { atlas } = this.mount.callers;
    if (name === this.cellNameIn(directory)) return atlas.follow(undefined, [name]).fileset;
    if (directory !== directory.area.top && directory.places.length === 0) return undefined;
    const names = [...directory.names, name];
    const { fileset, depth } = atlas.follow(directory.area.fileset, names);
    return depth === names.length ? fileset : undefined;
  }
}
