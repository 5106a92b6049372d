// A connection that sends any bytes as a request, and agrees to any direct transfer.
import { once } from 'node:events';
import { connect } from 'node:net';

import { decode, procedures } from '../support/layouts.js';
import { Frame, frame, HELLO } from '../support/raw-link.js';
import {
  buildMessage,
  REQUEST_HEADER,
  REQUEST_MAGIC,
  RESPONSE_HEADER,
  statusName,
} from '../support/raw-messages.js';
import { readFrames } from './frames.js';

export class WildClient {
  isClosed = false;
  checksums = false;
  /** The server finds this at the start of any buffer that it reads. */
  memory = Buffer.alloc(0);
  /** Whether the last request, as it was sent, is one that waits for other clients by design. */
  mayWait = false;
  #hasBeenAnswered = false;
  #sequence = 0;
  #onReply = () => {};

  constructor(url, little) {
    const { hostname, port } = new URL(url);
    this.little = little;
    this.socket = connect({ host: hostname, port, noDelay: true });
    this.socket.write(frame(Frame.HELLO, HELLO));
    this.socket.on('close', () => {
      this.isClosed = true;
      this.#onReply(undefined);
    });
    readFrames(this.socket, ({ kind, length, payload }) => {
      if (kind === Frame.MESSAGE) this.#onReply(payload);
      if (kind !== Frame.READ_REQUEST) return;
      this.socket.write(frame(Frame.READ_RESPONSE, {}, Buffer.concat([this.memory], length)));
    });
  }

  /** Gives the `status`, which is 'CLOSED' without a reply, and the `result` of a success. */
  async call(name, body, { tamper, ...fields } = {}) {
    if (this.isClosed) return { status: 'CLOSED' };
    const { number, result: layout } = procedures[name];
    const sequence = (this.#sequence = (this.#sequence + 1) & 0xffff);
    const header = { magic: REQUEST_MAGIC, procedure: number, sequence, ...fields };
    const message = buildMessage(REQUEST_HEADER, header, body, this);
    const sent = tamper?.(message) ?? message;
    this.socket.write(frame(Frame.MESSAGE, {}, sent));
    this.mayWait =
      this.#hasBeenAnswered &&
      sent.length >= REQUEST_HEADER.size &&
      REQUEST_HEADER.decode(sent, this.little).procedure === procedures.AWAIT_TURN.number;
    const reply = await new Promise((resolve) => (this.#onReply = resolve));
    if (!reply) return { status: 'CLOSED' };
    this.#hasBeenAnswered = true;

    const answer = RESPONSE_HEADER.decode(reply, this.little);
    if (answer.stream === 0) this.#sequence = answer.sequence;
    const status = statusName(answer.status);
    // With another header it may have been another procedure, or in the other byte order.
    if (status !== 'OK' || tamper) return { status };
    const result = decode(layout, reply.subarray(RESPONSE_HEADER.size), this.little);
    if (name.startsWith('CLIENT_CONNECT')) this.checksums = result.checksums;
    return { status, result };
  }

  async close() {
    if (!this.isClosed) await once(this.socket.destroy(), 'close');
  }
}
