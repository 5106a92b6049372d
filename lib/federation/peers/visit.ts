// The called end of a connection within a cell.
import { DafsError } from '../../base/errors.js';
import { type ValueOf } from '../../protocol/layout.js';
import { type CELL_CALL } from '../../protocol/procedures/cell.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { fetchBytes } from '../../server/procedures/direct.js';
import { type Session } from '../../server/session.js';
import { RemoteBuffers } from '../../transport/remote-buffers.js';
import { failureOf } from '../copy/failures.js';
import {
  type CallName,
  CALLS,
  decodeMessage,
  encodeMessage,
  type InputOf,
  type Outputs,
  VISITOR_CALLS,
} from './messages.js';

const MAX_VISITOR_BYTES = 64 * 1024;
const MAX_SERVER_BYTES = 2 ** 29;

export interface Exchange {
  readonly visit: Visit;
  readonly body: Buffer;
  /** To go with the output. */
  readonly replyBody: Buffer[];
}

export type Service = {
  [Name in CallName]: (
    input: InputOf<Name>,
    exchange: Exchange,
  ) => Outputs[Name] | Promise<Outputs[Name]>;
};

export class Visit {
  private parts: Buffer[] = [];
  private bytes = 0;
  private reply: Buffer | undefined;
  private isBusy = false;

  constructor(
    readonly session: Session,
    /** The URL of the server that calls. Undefined for a visitor. */
    readonly server: string | undefined,
    private readonly service: Service,
  ) {}

  async carry(
    part: ValueOf<typeof CELL_CALL.arguments>,
  ): Promise<ValueOf<typeof CELL_CALL.result>> {
    refuseUnless(!this.isBusy, Status.ILLEGAL_STATE);
    this.isBusy = true;
    try {
      const { buffer, length, isLast } = part;
      const { session } = this;
      refuseUnless(
        length <= buffer.length && buffer.length <= MAX_TRANSFER_BYTES && buffer.length > 0,
      );
      refuseUnless((length === 0) === (this.reply !== undefined));
      refuseUnless(
        (this.bytes += length) <=
          (this.server === undefined ? MAX_VISITOR_BYTES : MAX_SERVER_BYTES),
        Status.TOOSMALL,
      );
      if (length > 0) this.parts.push(await fetchBytes(session, { ...buffer, length }, 0));
      if (!isLast) return { length: 0, isLast };
      const reply = this.reply ?? (await this.answer());
      const sent = reply.subarray(0, buffer.length);
      this.reply = sent.length < reply.length ? reply.subarray(sent.length) : undefined;
      await session.connection
        .writeRemote(RemoteBuffers.upTo(sent.length, [buffer]), sent)
        .catch(() => {
          throw new Refusal(Status.IO);
        });
      return { length: sent.length, isLast: !this.reply };
    } finally {
      this.isBusy = false;
    }
  }

  private async answer(): Promise<Buffer> {
    const request = Buffer.concat(this.parts);
    [this.parts, this.bytes] = [[], 0];
    try {
      const { head, body } = decodeMessage(request);
      const { name = '', input } = Object(head) as { name?: unknown; input?: unknown };
      if (
        typeof name !== 'string' ||
        !Object.hasOwn(this.server === undefined ? VISITOR_CALLS : CALLS, name)
      )
        throw new DafsError('EPERM', 'it takes no such call from this caller');
      const parsed = CALLS[name as CallName].safeParse(input);
      if (!parsed.success) throw new DafsError('EPROTO', `the call '${name}' is malformed`);
      const exchange = { visit: this, body, replyBody: [] };
      const output = await this.service[name as CallName](parsed.data as never, exchange);
      return encodeMessage({ output }, exchange.replyBody);
    } catch (error) {
      return encodeMessage({ failure: failureOf(error, this.session.server.onFault) });
    }
  }
}
