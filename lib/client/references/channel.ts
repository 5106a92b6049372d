// The rdma connection on which references are read. A stale one breaks it, and no other.
import { DafsError } from '../../base/errors.js';
import { REFERENCE_CHANNEL } from '../../protocol/references.js';
import { type Connection, type ConnectionHandler } from '../../transport/connection.js';
import { type DoneListener, Interest } from '../../transport/engine.js';
import { type RemoteBuffers } from '../../transport/remote-buffers.js';
import { type Origin } from '../recovery/reconnector.js';
import { bind } from '../session/binding.js';
import { Dialer } from '../session/dialer.js';
import { type Session, type SessionTerms } from '../session/session.js';
import { type World } from '../world.js';

/** Before it is opened again, since that means authenticating again. */
const LEAST_PAUSE_MS = 250;
const MOST_PAUSE_MS = 30_000;
/** A device takes many seconds to give up on a peer. The session knows better what to do then. */
const PATIENCE_MS = 1000;

export class ReferenceChannel implements ConnectionHandler {
  /** While it can be used. */
  private connection: Connection | undefined;
  /** From when it starts to open until it is lost. */
  private dialer: Dialer | undefined;
  private isPaused = false;
  private pauseMs = LEAST_PAUSE_MS;
  private inFlight = 0;
  private hasAdvanced = false;
  private cancelWatch: (() => void) | undefined;

  constructor(
    private readonly main: Session,
    private readonly origin: Origin,
    /** Every reference goes with it. */
    private readonly onLost: () => void,
  ) {}

  /** Starts to open it, if it is not and may be. */
  isOpen(): boolean {
    if (!this.dialer && !this.isPaused) this.open();
    return this.connection !== undefined;
  }

  /** It must be open. */
  read(from: RemoteBuffers, listener: DoneListener): void {
    const connection = this.connection as Connection;
    this.inFlight++;
    this.cancelWatch ??= this.origin.world.clock.after(PATIENCE_MS, this.watch);
    this.hasAdvanced ||= this.inFlight === 1;
    connection.setInterest(Interest.EAGER);
    connection.startRemoteRead(from, {
      onDone: (outcome) => {
        this.hasAdvanced = true;
        if (--this.inFlight === 0) connection.setInterest(Interest.NONE);
        if (outcome.error !== 0 && connection === this.connection) this.onClose();
        listener.onDone(outcome);
      },
    });
  }

  onMessage(): void {
    this.onClose();
  }

  onClose(): void {
    if (!this.dialer) return;
    this.close();
    this.origin.world.clock.after(this.pauseMs, () => (this.isPaused = false));
    this.pauseMs = Math.min(2 * this.pauseMs, MOST_PAUSE_MS);
    this.onLost();
  }

  close(): void {
    const { dialer } = this;
    this.dialer = this.connection = undefined;
    this.isPaused = true;
    dialer?.cancel(new DafsError('ECANCELED', 'the connection was closed'));
  }

  private open(): void {
    const { url, settings, world } = this.origin;
    const marking: World = {
      ...world,
      open: (transport, to, signal) =>
        world.open(transport, { ...to, isForReferences: transport === 'rdma' }, signal),
    };
    const dialer = (this.dialer = new Dialer({ ...settings, transport: 'rdma' }, marking));
    const { sessionId } = this.main.terms as SessionTerms;
    dialer
      .within(settings.connectTimeoutMs, async () => {
        const fresh = await dialer.dial(url);
        await bind(fresh, { sessionId, use: REFERENCE_CHANNEL }, settings.auth, this);
        if (this.dialer === dialer) this.connection = fresh.connection;
      })
      // The channel only makes reads faster. Without it they are ordinary requests.
      .catch(() => {
        if (this.dialer === dialer) this.onClose();
      });
  }

  private readonly watch = (): void => {
    const { hasAdvanced } = this;
    this.cancelWatch = undefined;
    this.hasAdvanced = false;
    if (this.connection && hasAdvanced) this.pauseMs = Math.max(this.pauseMs / 2, LEAST_PAUSE_MS);
    if (this.inFlight === 0) return;
    if (hasAdvanced) this.cancelWatch = this.origin.world.clock.after(PATIENCE_MS, this.watch);
    else this.onClose();
  };
}
