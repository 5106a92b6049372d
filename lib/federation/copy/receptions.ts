// The copies that other servers are sending to this one.
import { randomUUID } from 'node:crypto';

import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { Gates } from '../../base/gate.js';
import { Tally } from '../../base/tally.js';
import { type Outputs } from '../peers/messages.js';
import { type Visit } from '../peers/visit.js';
import { type Draft } from './draft.js';

/** What a copy is for. */
export interface Destination {
  readonly draft: Draft;
  /** Null if it has just what the sender has. */
  readonly present: [path: ByteString, stamp: string][] | null;
  /** The draft is whole, and shows this moment. It is stable afterwards. */
  seal(atMs: number): Promise<void>;
  publish?(): Promise<void>;
  /** What is there still showed the original at this moment. */
  confirm?(atMs: number): Promise<void>;
  /** The sender has gone. */
  end(): Promise<void>;
}

interface Reception {
  readonly location: string;
  readonly server: string | undefined;
  readonly destination: Destination;
  readonly calls: Tally;
}

export class Receptions {
  private readonly byCopy = new Map<string, Reception>();
  private readonly turns = new Gates();
  private readonly running = new Tally();

  constructor(private readonly onFault: (error: unknown) => void) {}

  /** It takes the place of an earlier one for the location, and ends with the visit. */
  begin(
    location: string,
    visit: Visit,
    prepare: () => Promise<Destination>,
  ): Promise<Outputs['begin']> {
    return this.afterThoseOf(location, async () => {
      const destination = await prepare();
      const copy = randomUUID();
      this.byCopy.set(copy, { location, server: visit.server, destination, calls: new Tally() });
      visit.session.finished
        .then(() => this.turns.alone([location], () => this.end(copy)))
        .catch(this.onFault);
      return { copy, present: destination.present };
    });
  }

  use<T>(
    copy: string,
    { server }: Visit,
    work: (destination: Destination) => Promise<T>,
  ): Promise<T> {
    const reception = this.byCopy.get(copy);
    if (reception && reception.server === server)
      return reception.calls.track(() => work(reception.destination));
    throw new DafsError('ECANCELED', 'the copy has been given up, or another has taken its place');
  }

  /** Runs `work` when nothing can be received for the location. */
  afterThoseOf<T>(location: string, work: () => Promise<T>): Promise<T> {
    return this.turns.alone([location], async () => {
      for (const [copy, each] of this.byCopy) if (each.location === location) await this.end(copy);
      return work();
    });
  }

  async close(): Promise<void> {
    const locations = [...this.byCopy.values()].map(({ location }) => location);
    await Promise.all(
      locations.map((each) => this.afterThoseOf(each, () => Promise.resolve()).catch(this.onFault)),
    );
    await this.running.idle();
  }

  private async end(copy: string): Promise<void> {
    const reception = this.byCopy.get(copy);
    if (!reception) return;
    this.byCopy.delete(copy);
    await this.running.track(async () => {
      await reception.calls.idle();
      await reception.destination.end();
    });
  }
}
