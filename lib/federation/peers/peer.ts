// The caller's end of a connection within a cell.
import { toByteString } from '../../base/byte-string.js';
import { DafsError, printable } from '../../base/errors.js';
import { Gate } from '../../base/gate.js';
import { parseUrl } from '../../base/url.js';
import { parseConnectOptions } from '../../client/options.js';
import { Dialer } from '../../client/session/dialer.js';
import { type Session, type SessionTerms } from '../../client/session/session.js';
import { realWorld } from '../../client/world.js';
import { CELL_CALL, JOIN_CELL } from '../../protocol/procedures/cell.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { type DirectBuffer, MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { INITIAL_TERMS } from '../../server/terms.js';
import { step } from '../../transport/call.js';
import { type Registration } from '../../transport/connection.js';
import { Memory } from '../../transport/memory.js';
import { type TlsMaterial } from '../../transport/tls-options.js';
import {
  type CallName,
  decodeMessage,
  encodeMessage,
  type Failure,
  type InputOf,
  type Outputs,
} from './messages.js';

const VISITOR_BYTES = 64 * 1024;
const MAX_REPLY_BYTES = 2 ** 29;

export interface PeerSettings {
  /** The cell's id. */
  cell: string;
  ca: TlsMaterial['ca'];
  /** For connecting, and for silence. */
  timeoutMs: number;
  /** For a server: its URL, and what it will vouch for. */
  as?: { server: string; token: string };
}

const REFUSALS = new Map<number, string>([
  [Status.NOTSUPP, 'it belongs to no cell; start it with --cell'],
  [Status.NOT_FOUND, 'it belongs to another cell'],
  [Status.NOT_AUTHORIZED, 'it cannot call back to this server at the URL that the cell has'],
]);

function from(url: string, error: unknown): unknown {
  return error instanceof DafsError
    ? new DafsError(error.code, `${url}: ${error.reason}`, { cause: error })
    : error;
}

export class Peer {
  /** In both directions. */
  wireBytes = 0;
  private isClosed = false;
  private readonly turns = new Gate();
  private readonly bytes: Buffer;
  private readonly memory: Memory;
  private readonly buffer: DirectBuffer;

  private constructor(
    readonly url: string,
    private readonly session: Session,
    length: number,
  ) {
    const shared = new SharedArrayBuffer(length);
    this.bytes = Buffer.from(shared);
    this.memory = Memory.adopt(shared);
    this.buffer = { ...(session.connection.register(this.memory) as Registration), length };
  }

  static async open(url: string, { cell, ca, timeoutMs, as }: PeerSettings): Promise<Peer> {
    const target = parseUrl(url);
    const options = {
      transport: 'tcp',
      connectTimeoutMs: timeoutMs,
      tls: target.isSecure ? { ca } : undefined,
    } as const;
    const dialer = new Dialer(parseConnectOptions(options, target), realWorld);
    try {
      return await dialer.within(timeoutMs, async () => {
        const session = await dialer.dial(target);
        const who = { cell, server: toByteString(as?.server ?? ''), token: as?.token ?? '' };
        const { status } = await session.ask(step(JOIN_CELL, who));
        const reason = REFUSALS.get(status);
        if (status !== Status.OK)
          throw reason === undefined ? errorOfStatus(status) : new DafsError('EPERM', reason);
        const terms: SessionTerms = { ...INITIAL_TERMS, sessionId: '' };
        session.establish(terms, realWorld.clock, timeoutMs);
        return new Peer(url, session, as ? MAX_TRANSFER_BYTES : VISITOR_BYTES);
      });
    } catch (error) {
      dialer.cancel(new DafsError('ECANCELED'));
      throw from(url, error);
    }
  }

  /** For just one call. */
  static async ask<Name extends CallName>(
    url: string,
    settings: PeerSettings,
    name: Name,
    input: InputOf<Name>,
  ): Promise<Outputs[Name]> {
    const peer = await Peer.open(url, settings);
    return peer.call(name, input).finally(peer.close);
  }

  async call<Name extends CallName>(
    name: Name,
    input: InputOf<Name>,
    body?: readonly Buffer[],
  ): Promise<Outputs[Name]> {
    return (await this.callForBytes(name, input, body)).output;
  }

  /** Calls take turns. */
  async callForBytes<Name extends CallName>(
    name: Name,
    input: InputOf<Name>,
    body?: readonly Buffer[],
  ): Promise<{ output: Outputs[Name]; body: Buffer }> {
    try {
      const reply = decodeMessage(
        await this.turns.alone(() => this.exchange(encodeMessage({ name, input }, body))),
      );
      const { output, failure } = reply.head as { output: Outputs[Name]; failure?: Failure };
      if (failure) throw new DafsError(printable(failure.code), printable(failure.reason));
      return { output, body: reply.body };
    } catch (error) {
      throw from(this.url, error);
    }
  }

  readonly close = (): void => {
    if (this.isClosed) return;
    this.isClosed = true;
    this.session.end(new DafsError('ECANCELED', 'the connection was closed'));
    this.memory.release();
  };

  private async exchange(request: Buffer): Promise<Buffer> {
    const { session, bytes, buffer } = this;
    const parts: Buffer[] = [];
    for (let sent = 0, received = 0; ;) {
      const length = request.copy(bytes, 0, sent);
      const isLast = (sent += length) === request.length;
      const reply = await session.call(CELL_CALL, { buffer, length, isLast });
      if ((received += reply.length) > MAX_REPLY_BYTES)
        throw new DafsError('EMSGSIZE', 'its reply is too long');
      this.wireBytes += length + reply.length;
      parts.push(Buffer.from(bytes.subarray(0, reply.length)));
      if (reply.isLast) return Buffer.concat(parts);
    }
  }
}
