import { doNothing } from '../base/abort.js';
import { type Link } from '../client/link.js';
import { COUNT_SIDES, noTraffic, type Traffic } from '../protocol/procedures/side.js';
import { step } from '../transport/call.js';
import { type Connection } from '../transport/connection.js';

function sumOf(all: Traffic[]): Traffic {
  const sum = noTraffic();
  for (const key of Object.keys(sum) as (keyof Traffic)[])
    for (const each of all) sum[key] += each[key];
  return sum;
}

/** What the preloaded library has moved. The server counts it, for as long as a connection lasts. */
export class SideTraffic {
  private settled = noTraffic();
  private readonly byLink = new Map<Link, { connection: Connection; counted: Traffic }>();

  /** Call when a side session is invited. */
  watch(link: Link): void {
    const { connection } = link.session;
    if (this.byLink.get(link)?.connection === connection) return;
    this.forget(link);
    this.byLink.set(link, { connection, counted: noTraffic() });
  }

  async total(): Promise<Traffic> {
    await Promise.all([...this.byLink.keys()].map((link) => this.count(link)));
    return sumOf([this.settled, ...[...this.byLink.values()].map(({ counted }) => counted)]);
  }

  /** For a client that is about to end. */
  async settle(link: Link): Promise<void> {
    await this.count(link);
    this.forget(link);
  }

  private forget(link: Link): void {
    this.settled = sumOf([this.settled, this.byLink.get(link)?.counted ?? noTraffic()]);
    this.byLink.delete(link);
  }

  private async count(link: Link): Promise<void> {
    const known = this.byLink.get(link);
    if (known?.connection !== link.session.connection) return;
    const request = { ...step(COUNT_SIDES, {}), isExpendable: true };
    // These are only statistics. Without an answer, the last count stands.
    const reply = await link.session.ask(request).catch(doNothing);
    if (reply?.ok) known.counted = reply.result;
  }
}
