// What a server does for the other servers of its cell, and for the administrator.
import { DafsError } from '../../base/errors.js';
import { type Destination } from '../copy/receptions.js';
import { Folder } from '../copy/folder.js';
import { namesOfStored, storedPath } from '../namespace/paths.js';
import { type InputOf, type LocationReport } from '../peers/messages.js';
import { type Exchange, type Service } from '../peers/visit.js';
import { type Home } from './layout.js';
import { type Member } from './member.js';
import { probe } from './probe.js';

/** Throws unless the repository has `caller` send this fileset here. */
function destinationOf(
  member: Member,
  wish: InputOf<'begin'>,
  caller: string | undefined,
): Promise<Destination> {
  const { namespace, replicas, arrivals, url } = member;
  const fileset = namespace.fileset(wish.fileset);
  const original = fileset && namespace.fileset(fileset.source ?? fileset.id);
  const [replica, move] = [replicas.of(wish.fileset), fileset && namespace.moveOf(fileset)];
  if (original && caller !== undefined && namespace.locationsOf(original)[0]?.server === caller) {
    if (replica?.home.location === wish.location) return replica.receive(wish.digest);
    if (move?.id === wish.location && move.server === url) return arrivals.receive(move, caller);
  }
  throw new DafsError(
    'EPERM',
    'the cell, as this server knows it, has no such location for that server to fill',
  );
}

async function reportOn(
  member: Member,
  { fileset, path, state, record }: Home,
): Promise<LocationReport> {
  const replica = state === 'here' ? member.replicas.of(fileset) : undefined;
  await replica?.loading;
  const look = async (): Promise<null> => {
    await Folder.at(member.server.store, path).get();
    return null;
  };
  const problem =
    state === 'here' ? await look().catch((error: unknown) => member.describe(error)) : null;
  const to = record?.kind === 'left' ? record.to : null;
  return {
    fileset,
    path: storedPath(path),
    state,
    to,
    atMs: replica?.atMs ?? null,
    problem: replica?.problem ?? problem,
  };
}

export function serviceOf(member: Member): Service {
  const { receptions } = member;
  const receiving =
    <Input extends { copy: string }>(
      work: (destination: Destination, input: Input, body: Buffer) => Promise<void> | undefined,
    ) =>
    async (input: Input, { visit, body }: Exchange): Promise<null> => {
      await receptions.use(input.copy, visit, async (destination) =>
        work(destination, input, body),
      );
      return null;
    };
  return {
    async refresh({ revision }) {
      await member.reach(revision);
      await member.adjust();
      return { problems: member.junctionDirectories.problems.splice(0) };
    },
    probe: ({ path }) => probe(member, namesOfStored(path)),
    async status() {
      const locations: LocationReport[] = [];
      for (const home of member.layout.homes) locations.push(await reportOn(member, home));
      const { revision } = member.namespace.head;
      return {
        revision,
        load: member.referrals.loads.own,
        problem: member.known.failure?.message ?? null,
        locations,
        jobs: member.jobs.reports,
      };
    },
    load: () => member.referrals.loads.own,
    vouch: ({ token, to }) => member.peers.vouchesFor(token, to),
    start: ({ fileset }) => ({ job: member.jobs.start(fileset).id }),
    watch: ({ job }) => member.jobs.watch(job),

    async begin(wish, { visit }) {
      await member.reach(wish.revision);
      await member.adjust();
      return receptions.begin(wish.location, visit, () =>
        destinationOf(member, wish, visit.server),
      );
    },
    async sums({ copy, basis }, { visit, replyBody }) {
      const sums = await receptions.use(copy, visit, ({ draft }) => draft.sumsOf(basis));
      if (!sums) return null;
      replyBody.push(sums.bytes);
      return { blockBytes: sums.blockBytes, extents: sums.extents };
    },
    apply: receiving<InputOf<'apply'>>(({ draft }, { steps }, body) => draft.apply(steps, body)),
    flush: receiving(({ draft }) => draft.tree.syncAll()),
    seal: receiving<InputOf<'seal'>>((destination, { atMs }) => destination.seal(atMs)),
    publish: receiving((destination) => destination.publish?.()),
    confirm: receiving<InputOf<'confirm'>>((destination, { atMs }) => destination.confirm?.(atMs)),
    async activate({ location, parcel }, { visit }) {
      await member.arrivals.activate(location, visit.server, parcel);
      return null;
    },
  };
}
