// Chooses the server for one link to a fileset, and another when that fails or no longer has it.
import { doNothing } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { parseUrl } from '../../base/url.js';
import { type Crossing, FIND_FILESET } from '../../protocol/procedures/cell.js';
import { DISCONNECT } from '../../protocol/procedures/session.js';
import { Status } from '../../protocol/status.js';
import { type Reply, step } from '../../transport/call.js';
import { type Origin } from '../recovery/reconnector.js';
import { Dialer } from '../session/dialer.js';
import { identityOf, shakeHands } from '../session/handshake.js';
import { type Fileset } from './atlas.js';
import { isMoved } from './detours.js';
import { type Family } from './family.js';
import { distrustOf } from './trust.js';

/** With the watchdog's tick and one new connection, it keeps a failover under 5 seconds. */
const PATIENCE_MS = 2000;
const SILENCE_REMEMBERED_MS = 60_000;
const ASKING_MS = 2000;

export type Target = Pick<Origin, 'url' | 'settings'>;

export class Route {
  /** That is in use, or being tried. */
  server = '';
  onNewServer: () => void = doNothing;
  private silences = 0;
  private asked = 0;
  private asking: Promise<void> | undefined;

  constructor(
    private readonly family: Family,
    readonly fileset: Fileset,
  ) {}

  /** How many servers there are to try. */
  get choices(): number {
    return Math.max(this.fileset.servers.filter((each) => !this.distrust(each)).length, 1);
  }

  /** For a silent server. Where all seem silent in turn, it is the network that is slow. */
  get patienceMs(): number {
    const { choices } = this;
    return choices === 1 ? Infinity : PATIENCE_MS * 2 ** Math.floor(this.silences / (choices + 1));
  }

  /** Throws if there is no server to go to. */
  aim(): Target {
    const { servers, name } = this.fileset;
    const [first] = servers;
    if (first === undefined) {
      this.family.atlas.forgetWays();
      throw new DafsError('ESTALE', `the fileset '${name}' is no longer in the cell`);
    }
    const server = servers.find((each) => !this.distrust(each));
    if (server === undefined) throw this.distrust(first) as DafsError;
    while (servers[0] !== server) this.fileset.passOver(servers[0] as string);
    this.server = server;
    return this.targetOf(server);
  }

  /** Links that share an atlas exchange handles, and so must be at one location. */
  noteArrival(): void {
    for (const user of this.fileset.users) if (user !== this) user.onNewServer();
  }

  /** Settles when the next try can be aimed. */
  async noteFailure(error: DafsError): Promise<void> {
    const { server, fileset } = this;
    if (error.code === 'ETIMEDOUT') {
      this.silences++;
      this.family.home.clock.after(SILENCE_REMEMBERED_MS, () => this.silences--);
    }
    fileset.passOver(server);
    if (isMoved(error) && !fileset.isReplica && (await this.ask(server))) return;
    this.asking ??= this.askAround().finally(() => (this.asking = undefined));
  }

  private distrust(server: string): DafsError | undefined {
    const { atlas, origin } = this.family;
    if (server === atlas.homeServer) return undefined;
    return distrustOf(parseUrl(server), origin.url, origin.settings);
  }

  private targetOf(server: string): Target {
    const { atlas, origin } = this.family;
    if (server === atlas.homeServer) return origin;
    const url = parseUrl(server);
    const { auth, tls } = origin.settings;
    const kerberos = auth.kerberos && { ...auth.kerberos, host: url.host };
    const own = {
      socketPath: undefined,
      auth: { ...auth, kerberos },
      tls: { ...tls, servername: undefined },
    };
    return { url, settings: { ...origin.settings, ...own } };
  }

  /** Another server of the cell each time. */
  private async askAround(): Promise<void> {
    const { atlas } = this.family;
    const known = new Set([atlas.homeServer ?? [], atlas.top?.fileset.servers ?? []].flat());
    const others = [...known].filter((each) => each !== this.server && !this.distrust(each));
    const server = others[this.asked++ % others.length];
    if (server !== undefined) await this.ask(server);
  }

  /** False if there was no answer. */
  private async ask(server: string): Promise<boolean> {
    const { fileset } = this;
    try {
      const reply = await this.visit(server);
      if (reply.ok) fileset.update(reply.result);
      else if (reply.status === Status.NOENT) fileset.servers = [];
      return reply.ok || reply.status === Status.NOENT;
    } catch (error) {
      if (!(error instanceof DafsError)) throw error;
      return false;
    }
  }

  private visit(server: string): Promise<Reply<Crossing>> {
    const { atlas, home, origin } = this.family;
    const question = { ...step(FIND_FILESET, { id: this.fileset.id }), isExpendable: true };
    const { url, settings } = this.targetOf(server);
    const dialer = new Dialer({ ...settings, transport: 'auto' }, origin.world, []);
    return dialer.within(ASKING_MS, async () => {
      if (server === atlas.homeServer && !home.session.loss) return home.session.ask(question);
      try {
        const session = await dialer.dial(url);
        const stranger = identityOf({ ...settings, clientId: undefined });
        await shakeHands(session, stranger, settings, home.clock);
        const reply = await session.ask(question);
        await session.ask(step(DISCONNECT, {}));
        return reply;
      } finally {
        dialer.cancel(new DafsError('ECANCELED'));
      }
    });
  }
}
