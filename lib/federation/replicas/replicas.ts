// The replicas that a server holds, and the schedules of those whose source it holds.
import { MAX_TIMER_MS } from '../../base/clock.js';
import { type Home } from '../member/layout.js';
import { type Member } from '../member/member.js';
import { Packing } from '../../server/handover/packing.js';
import { Replica } from './replica.js';

/** A location whose path has been edited is another. */
function keyOf({ location, path }: Pick<Home, 'location' | 'path'>): string {
  return `${location}/${path.join('/')}`;
}

export class Replicas {
  /** By `keyOf`. */
  private readonly held = new Map<string, Replica>();
  /** By fileset. */
  private readonly timers = new Map<string, { period: number; timer: NodeJS.Timeout }>();

  constructor(private readonly member: Member) {}

  of(fileset: string | undefined): Replica | undefined {
    const home = this.member.layout.homeOf(fileset);
    if (!home?.isReplica) return undefined;
    const replica = this.held.get(keyOf(home)) ?? new Replica(this.member, home);
    this.held.set(keyOf(home), replica);
    return replica;
  }

  /** Follows a change of the cell. */
  async adjust(): Promise<void> {
    const { member } = this;
    this.schedule();
    for (const { path, record } of member.records.all())
      if (record.kind === 'replica' && !this.held.has(keyOf({ ...record, path })))
        this.held.set(keyOf({ ...record, path }), new Replica(member, { ...record, path }));
    // A saved copy of the cell could be older than the location.
    if (member.known.failure) return;
    for (const [key, replica] of this.held) {
      const { fileset, location, path } = replica.home;
      const home = member.layout.homeOf(fileset);
      if (home && keyOf(home) === key) continue;
      this.held.delete(key);
      await new Packing(member.server, fileset, '').cutOff();
      if (member.records.at(path)?.location === location)
        await member.receptions.afterThoseOf(location, () => replica.dissolve());
    }
  }

  async close(): Promise<void> {
    for (const { timer } of this.timers.values()) clearTimeout(timer);
    await Promise.all([...this.held.values()].flatMap(({ loading }) => loading ?? []));
  }

  private schedule(): void {
    const { layout, namespace, stopping } = this.member;
    const wanted = new Map<string, number>();
    for (const { id, source, period } of stopping.aborted ? [] : namespace.all('fileset'))
      if (period !== undefined && layout.homeOf(source)) wanted.set(id, period);
    for (const [id, { period, timer }] of this.timers) {
      if (wanted.get(id) === period) continue;
      clearTimeout(timer);
      this.timers.delete(id);
    }
    for (const [id, period] of wanted) if (!this.timers.has(id)) this.plan(id, period);
  }

  /** At multiples of the period on the clock, so that restarts do not put an update off. */
  private plan(fileset: string, period: number, afterMs = Date.now()): void {
    const dueMs = (Math.floor(afterMs / 1000 / period) + 1) * period * 1000;
    const waitMs = dueMs - Date.now();
    const timer = setTimeout(
      () => {
        if (waitMs <= MAX_TIMER_MS) this.member.jobs.startScheduled(fileset);
        this.plan(fileset, period, Math.max(Date.now(), waitMs <= MAX_TIMER_MS ? dueMs : 0));
      },
      Math.min(waitMs, MAX_TIMER_MS),
    );
    this.timers.set(fileset, { period, timer: timer.unref() });
  }
}
