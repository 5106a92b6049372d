// A client that sends whatever a test tells it to, and throws if a reply breaks a rule of the wire.
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createConnection } from 'node:net';

import tap from 'tap';

import { startServer } from './fixtures.js';
import { RawLink } from './raw-link.js';
import {
  buildMessage,
  BYTE_ORDERS,
  Chain,
  flawsOf,
  PROCEDURES,
  REQUEST_HEADER,
  REQUEST_MAGIC,
  RESPONSE_HEADER,
  RESPONSE_MAGIC,
  statusName,
} from './raw-messages.js';

export const Access = { READ: 1, WRITE: 2, BOTH: 3 };
const CLOSED = { status: 'CLOSED' };

export class RawClient {
  /** What the server has agreed to. */
  terms = { checksums: 0, maxResponseBytes: 4096 };
  /** Nreq, as the replies have moved it. Only `chain` keeps to it. */
  limit = 1;
  /** The last sequence number of each stream. */
  sequences = [];
  /** The root's handle, after `start`. */
  root;
  clientName = randomUUID();
  #inFlight = [];

  constructor(link, byteOrder) {
    this.link = link;
    this.little = byteOrder === 'little';
    link.onMessage = (message) => this.#receive(message);
    link.closed.then(() => this.#inFlight.forEach(({ resolve }) => resolve(CLOSED)));
  }

  /**
   * Resolves to the result's fields, with `status` (a name, or 'CLOSED' if the connection closed
   * first), `header` and `body`. `input` is the arguments, or their bytes. `options` overrides
   * fields of the header; its `tamper` is given the finished message, and returns what to send.
   */
  call(name, input = {}, { tamper = (message) => message, ...options } = {}) {
    if (this.link.isClosed) return Promise.resolve(CLOSED);
    const procedure = PROCEDURES[name];
    const stream = options.stream ?? this.#freeStream();
    const header = {
      magic: REQUEST_MAGIC,
      procedure: procedure.number,
      stream,
      sequence: ((this.sequences[stream] ?? 0) + 1) & 0xffff,
      analyzer: randomBytes(8),
      ...options,
    };
    this.sequences[stream] = header.sequence;
    const body = Buffer.isBuffer(input) ? input : procedure.arguments.encode(input, this.little);
    const wire = { little: this.little, checksums: this.terms.checksums };
    this.link.send(tamper(buildMessage(REQUEST_HEADER, header, body, wire)));
    return new Promise((resolve) => this.#inFlight.push({ procedure, header, resolve }));
  }

  async status(name, input, options) {
    return (await this.call(name, input, options)).status;
  }

  /** As `call`, but rejects unless the status is OK. */
  async ok(name, input, options) {
    const reply = await this.call(name, input, options);
    if (reply.status !== 'OK') throw new Error(`${name} gave ${reply.status}`);
    return reply;
  }

  /** Sends steps of `[name, input, further flags]` as one chain, within the credits. */
  async chain(...steps) {
    const replies = [];
    let answered = 0;
    for (const [index, [name, input, flags = 0]] of steps.entries()) {
      while (this.#inFlight.length >= this.limit && answered < index) await replies[answered++];
      const links = (index > 0 ? Chain.BACK : 0) | (index + 1 < steps.length ? Chain.FORWARD : 0);
      replies.push(this.call(name, input, { chainFlags: flags | links }));
    }
    return Promise.all(replies);
  }

  connect(terms, { procedure = 'CLIENT_CONNECT_AUTH', ...options } = {}) {
    return this.call(procedure, { fenceId: '', clientName: this.clientName, ...terms }, options);
  }

  /** Connects, and fetches the root's handle. */
  async start(terms) {
    const { status } = await this.connect(terms);
    if (status !== 'OK') throw new Error(`connecting gave ${status}`);
    this.root = (await this.ok('GET_ROOT_HANDLE')).file;
    return this;
  }

  async lookUp(...path) {
    return (await this.ok('LOOKUP', { file: this.root, path })).file;
  }

  /** The arguments of an OPEN, for reading and writing, of a name in the root. */
  opening(name, others) {
    return { file: this.root, path: [name], owner: 'owner', access: Access.BOTH, ...others };
  }

  /** The two fields that every read and write starts with. */
  async open(name, others) {
    const { file, stateId } = await this.ok('OPEN', this.opening(name, others));
    return { file, stateId };
  }

  #freeStream() {
    let stream = 0;
    while (this.#inFlight.some(({ header }) => header.stream === stream)) stream++;
    return stream;
  }

  #receive(message) {
    const { little, terms } = this;
    const header = RESPONSE_HEADER.decode(message, little);
    const index = this.#inFlight.findIndex(
      ({ header: { stream, sequence, analyzer } }) =>
        stream === header.stream &&
        sequence === header.sequence &&
        analyzer.equals(header.analyzer),
    );
    const wire = { little, checksums: terms.checksums, maxBytes: terms.maxResponseBytes };
    const flaws = flawsOf(message, header, wire);
    if (header.magic !== RESPONSE_MAGIC) flaws.push('its magic is wrong');
    if (header.targetCredits === 0) flaws.push('it leaves no credit');
    if (index < 0) flaws.push('it answers no request');
    if (flaws.length > 0) throw new Error(`a bad reply: ${flaws.join('; ')}`);

    const [{ procedure, resolve }] = this.#inFlight.splice(index, 1);
    const status = statusName(header.status);
    const body = message.subarray(RESPONSE_HEADER.size);
    const section = status === 'OK' ? procedure.result : procedure.failure;
    const result = status === 'OK' || body.length > 0 ? section.decode(body, little) : {};
    this.limit = Math.max(this.limit - 1, header.targetCredits);
    if (result.sessionId && procedure.name.startsWith('CLIENT_CONNECT')) this.terms = result;
    resolve({ ...result, status, header, body });
  }
}

/** A connection that has said hello, or sent `greeting` instead, and nothing more. */
export async function dialRaw(t, url, byteOrder = 'little', greeting = undefined) {
  const { hostname, port } = new URL(url);
  const socket = createConnection({ host: hostname, port: Number(port) });
  await once(socket, 'connect');
  const link = new RawLink(socket, greeting);
  t.teardown(() => link.close());
  return new RawClient(link, byteOrder);
}

/** Frees what a client that was cut off would keep for a lease: it restarts, and says goodbye. */
async function dismiss(successor, { clientName }) {
  await successor.start({ clientName, clientVerifier: 'restart' });
  await successor.ok('DISCONNECT');
  await successor.link.close();
}

/**
 * A test for each byte order, against a real server on a new directory. `body` gets `root`,
 * `server`, `dial()` for a bare connection, `start(terms)` for a session, and `dismiss(client)`.
 */
export function testServer(name, body, launch = startLoopbackServer) {
  for (const byteOrder of BYTE_ORDERS) {
    tap.test(`${name} (${byteOrder}-endian)`, async (t) => {
      const started = await launch(t);
      const dial = (greeting) => dialRaw(t, started.server.url, byteOrder, greeting);
      await body(t, {
        ...started,
        dial,
        start: async (terms) => (await dial()).start(terms),
        dismiss: async (client) => dismiss(await dial(), client),
      });
    });
  }
}

export function startLoopbackServer(t, options) {
  return startServer(t, { host: '127.0.0.1', auth: undefined, ...options });
}
