// Tells clients where a path leads, and which location to try first.
import { type ByteString, toByteString } from '../../base/byte-string.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import { type Crossing, type Located } from '../../protocol/procedures/cell.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type Session } from '../../server/session.js';
import { type Place } from '../../storage/store.js';
import { type Location } from '../namespace/items.js';
import { type Namespace } from '../namespace/namespace.js';
import { Ordering } from '../namespace/ordering.js';
import { namesOfStored, storedPath } from '../namespace/paths.js';
import { type Border } from './layout.js';
import { Loads } from './loads.js';
import { type Member } from './member.js';
import { borderFor } from './view.js';

const MAX_LOCATIONS = 16;
/** No less than a result takes beside its crossings, and each of those beside its locations. */
const RESULT_BYTES = 900;
const CROSSING_BYTES = 360;

type Wire = Crossing['locations'][number];

function bytesOf({ server, path }: Wire): number {
  return path.reduce((sum, { length }) => sum + length + 12, server.length + 40);
}

/** The first junction on a path within a fileset, or within the cell's own directory. */
function junctionOn(
  namespace: Namespace,
  fileset: string | undefined,
  path: Place,
): Border | undefined {
  let branch = namespace.treeOf(fileset === undefined ? undefined : namespace.fileset(fileset));
  for (let depth = 0; branch; branch = branch.children.get(path[depth++] ?? ''))
    if (branch.junction) return { fileset: branch.junction.target, depth };
  return undefined;
}

export class Referrals {
  readonly loads: Loads;
  private readonly orderings = new WeakMap<Namespace, Ordering>();

  constructor(private readonly member: Member) {
    this.loads = new Loads(member);
  }

  async locate(session: Session, revision: number, path: Place): Promise<Located> {
    const { member } = this;
    const { client } = session;
    if (revision > member.namespace.head.revision) await member.catchUp();
    const isGone =
      client.fileset !== undefined &&
      client.fileset !== member.layout.top.id &&
      !member.layout.homeOf(client.fileset);
    const root =
      client.fileset === undefined
        ? session.server.store.root
        : isGone
          ? ''
          : await member.rootOf(client.fileset);
    const { layout, namespace, lastDetachment } = member;
    const record = layout.homeOf(client.fileset)?.record;
    client.revision = revision;
    let room = session.terms.maxResponseBytes - HEADER_BYTES - RESULT_BYTES;
    const crossings: Crossing[] = [];
    for (const border of this.bordersOn(session, path)) {
      const crossing = await this.describe(session, border, room);
      room -= crossing.locations.reduce((sum, each) => sum + bytesOf(each), CROSSING_BYTES);
      if (room < 0 && crossings.length > 0) break; // the client will ask further on
      crossings.push(crossing);
    }
    return {
      root,
      revision: namespace.head.revision,
      isOutdated: revision < lastDetachment,
      cellName: layout.top.name,
      cellId: layout.top.id,
      server: toByteString(member.url),
      crossings,
      formerVerifiers: record?.kind === 'arrived' ? record.verifiers : [],
    };
  }

  find(session: Session, fileset: string): Promise<Crossing> {
    const { layout, namespace } = this.member;
    refuseUnless(
      fileset === layout.top.id || namespace.fileset(fileset) !== undefined,
      Status.NOENT,
    );
    return this.describe(
      session,
      { fileset, depth: 0 },
      session.terms.maxResponseBytes - HEADER_BYTES,
    );
  }

  private bordersOn({ client }: Session, path: Place): Border[] {
    const { layout, namespace } = this.member;
    const within = (fileset: string, rest: Place): Border | undefined =>
      junctionOn(namespace, fileset === layout.top.id ? undefined : fileset, rest);
    const above = layout.homeOf(client.fileset)?.path ?? [];
    const first = borderFor(layout, client, [...above, ...path]);
    let border =
      client.fileset === layout.top.id
        ? within(client.fileset, path)
        : first && { ...first, depth: first.depth - above.length };
    const all: Border[] = [];
    for (let rest = path; border; border = within(border.fileset, rest)) {
      all.push(border);
      rest = rest.slice(border.depth);
    }
    return all;
  }

  private async describe(
    session: Session,
    { fileset: id, depth }: Border,
    room: number,
  ): Promise<Crossing> {
    const { layout, namespace } = this.member;
    const fileset = namespace.fileset(id);
    const name: ByteString = fileset ? toByteString(fileset.name) : layout.top.name;
    const locations: Wire[] = [];
    let left = room - CROSSING_BYTES;
    for (const { server, path } of (await this.locationsOf(session, id)).slice(0, MAX_LOCATIONS)) {
      const whole = { server: toByteString(server), path: namesOfStored(path) };
      // A client that binds itself to the fileset needs no path.
      const location = bytesOf(whole) <= left / 2 ? whole : { ...whole, path: [] };
      if ((left -= bytesOf(location)) < 0 && locations.length > 0) break;
      locations.push(location);
    }
    return { depth, id, name, isReplica: !fileset || fileset.source !== undefined, locations };
  }

  private async locationsOf(
    session: Session,
    id: string,
  ): Promise<Pick<Location, 'server' | 'path'>[]> {
    const { layout, namespace, url } = this.member;
    const ordering = this.orderings.get(namespace) ?? new Ordering(namespace);
    this.orderings.set(namespace, ordering);
    const { address } = session.peer;
    const site =
      (address === undefined ? undefined : ordering.siteOf(address)) ?? ordering.siteOfServer(url);
    const fileset = namespace.fileset(id);
    if (!fileset) {
      const others = namespace.all('server').filter((each) => each.url !== url);
      const path = storedPath([layout.top.name]);
      const places = others.map((each) => ({ server: each.url, path }));
      return [{ server: url, path }, ...ordering.rank(places, site, () => 0)];
    }
    const all = namespace.locationsOf(fileset);
    if (fileset.source === undefined) {
      const [home, left] = [layout.homeOf(id), layout.homeOf(id, 'left')?.record];
      if (home) return [{ server: url, path: storedPath(home.path) }];
      return left?.kind === 'left' && all[0]?.server === url ? [left.to] : [...all];
    }
    const { loads } = this;
    await loads.renew(all.map(({ server }) => server));
    const ranked = ordering.rank(all, site, (server) => loads.of(server));
    const isUp = ({ server }: Location): boolean => loads.of(server) < Infinity;
    const ordered = [...ranked.filter(isUp), ...ranked.filter((each) => !isUp(each))];
    loads.noteReferral(session, id, (ordered[0] as Location).server);
    return ordered;
  }
}
