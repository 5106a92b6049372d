// A server with one flat directory in memory. It records what clients send, notes every rule of
// the wire that they break, and lets a test change any answer.
import { once } from 'node:events';
import { createServer } from 'node:net';

import { startClient } from './fixtures.js';
import { fletcher } from './raw-codec.js';
import { RawLink } from './raw-link.js';
import {
  buildMessage,
  flawsOf,
  PROCEDURES,
  REQUEST_HEADER,
  REQUEST_MAGIC,
  RESPONSE_HEADER,
  RESPONSE_MAGIC,
  STATUS,
} from './raw-messages.js';

const handleOf = (name) => Buffer.from(name.padEnd(64, '/'), 'latin1');
const nameOf = (handle) => handle.toString('latin1').replace(/\/+$/, '');

function read({ server, input: { file, position, length } }) {
  const content = server.files.get(nameOf(file));
  const data = content.subarray(position, position + length);
  return { data, length: data.length, endOfFile: position + length >= content.length };
}

function write({ server, input: { file, position, length, stability } }, data) {
  const old = server.files.get(nameOf(file));
  const content = Buffer.concat([old], Math.max(old.length, position + length));
  data.copy(content, position, 0, length);
  server.files.set(nameOf(file), content);
  return { length, stability, verifier: server.verifier };
}

function connect({ server, input }) {
  return {
    sessionId: 'session1',
    clientId: 'client01',
    auth: input.auth,
    checksums: input.checksums,
    maxRequestBytes: 8192,
    maxResponseBytes: 8192,
    credits: server.credits,
    ...server.terms,
  };
}

/** What a sound server answers. A procedure that is not here gets NOTSUPP. */
const USUAL = {
  CLIENT_CONNECT: connect,
  CLIENT_CONNECT_AUTH: connect,
  DISCONNECT: () => ({}),
  NULL: () => ({}),
  GET_ROOT_HANDLE: () => ({ file: handleOf('') }),
  GETATTR_INLINE({ server, input: { file, wanted } }) {
    const content = server.files.get(nameOf(file));
    const values = content ? { type: 1, size: content.length } : { type: 2, size: 0 };
    return { attributes: { included: wanted, mode: 0o755, ...values } };
  },
  OPEN({ server: { files }, input: { path, create, attributes } }) {
    const [name] = path;
    if (!files.has(name) && !create) return { status: 'NOENT' };
    if (!files.has(name) || attributes?.size === 0) files.set(name, Buffer.alloc(0));
    return { file: handleOf(name), stateId: 'state-id', namesFound: 1 };
  },
  CLOSE: () => ({}),
  COMMIT: ({ server }) => ({ verifier: server.verifier }),
  READ_INLINE: read,
  READ_DIRECT(request) {
    const { link, little, terms } = request.session;
    const { data, ...result } = read(request);
    let at = 0;
    for (const buffer of request.input.buffers) {
      link.writeRemote(buffer, data.subarray(at, (at += buffer.length)));
    }
    return { ...result, checksum: terms.checksums ? fletcher(data, little) : undefined };
  },
  WRITE_INLINE(request) {
    const { input, message, session } = request;
    const start = session.terms.inlineWriteHeaderBytes;
    return write(request, input.padded ? message.subarray(start) : input.data);
  },
  async WRITE_DIRECT(request) {
    const { link, little, terms } = request.session;
    const { buffers, checksum } = request.input;
    const data = Buffer.concat(await Promise.all(buffers.map((each) => link.readRemote(each))));
    if (terms.checksums && !fletcher(data, little).equals(checksum)) return { status: 'CHKSUM' };
    return write(request, data);
  },
};

class RawSession {
  terms = { checksums: 0, maxRequestBytes: 4096 };
  limit = 1;
  #highestLimit = 1;
  #busy = new Set();
  #sequences = [];

  constructor(server, link) {
    this.server = server;
    this.link = link;
    link.onMessage = (message) => this.#receive(message);
  }

  async #receive(message) {
    const { server } = this;
    const little = (this.little ??= message.readUInt32LE(0) === REQUEST_MAGIC);
    const header = REQUEST_HEADER.decode(message, little);
    const procedure =
      Object.values(PROCEDURES).find(({ number }) => number === header.procedure) ??
      PROCEDURES.UNKNOWN;
    const { name } = procedure;
    server.violations.push(...this.#admit(message, header).map((flaw) => `${name}: ${flaw}`));
    const input = procedure.arguments.decode(message.subarray(REQUEST_HEADER.size), little);
    const request = { name, header, input, message, server, session: this };
    server.requests.push(request);

    const usual = async (changes) =>
      USUAL[name]?.({ ...request, input: { ...input, ...changes } }) ?? { status: 'NOTSUPP' };
    this.#reply(procedure, header, await (server.handlers[name]?.(request, usual) ?? usual()));
  }

  #admit(message, header) {
    const { stream, sequence } = header;
    const { checksums, maxRequestBytes: maxBytes } = this.terms;
    const last = this.#sequences[stream];
    const flaws = [
      ...flawsOf(message, header, { little: this.little, checksums, maxBytes }),
      header.magic !== REQUEST_MAGIC && 'its magic is wrong',
      header.version !== 1 && 'its version is wrong',
      this.#busy.size >= this.limit && 'it has no credit',
      this.#busy.has(stream) && 'its stream is busy',
      stream >= this.#highestLimit && 'its stream does not exist',
      last !== undefined && sequence !== ((last + 1) & 0xffff) && 'it is out of sequence',
    ];
    this.#busy.add(stream);
    this.#sequences[stream] = sequence;
    return flaws.filter(Boolean);
  }

  #reply(procedure, { stream, sequence, analyzer }, answer) {
    const { status = 'OK', header, body, tamper = (message) => message, ...result } = answer;
    const { little } = this;
    const fields = {
      magic: RESPONSE_MAGIC,
      targetCredits: this.server.credits,
      stream,
      sequence,
      analyzer,
      status: STATUS[status] ?? status,
      ...header,
    };
    const hasResult = status === 'OK' || Object.keys(result).length > 0;
    const section = status === 'OK' ? procedure.result : procedure.failure;
    const bytes = body ?? (hasResult ? section.encode(result, little) : Buffer.alloc(0));
    const wire = { little, checksums: this.terms.checksums };
    this.link.send(tamper(buildMessage(RESPONSE_HEADER, fields, bytes, wire)));
    this.#busy.delete(stream);
    this.limit = Math.max(this.limit - 1, fields.targetCredits, 1);
    this.#highestLimit = Math.max(this.#highestLimit, this.limit);
    if (status === 'OK' && procedure.name.startsWith('CLIENT_CONNECT')) this.terms = result;
  }
}

/**
 * The settings become properties of the server, and can be changed while it runs. A handler is
 * `(request, usual) => answer`, where `usual(changed arguments)` gives the sound answer. An answer
 * is the result's fields, and optionally `status`, `header` fields, the bytes of a `body`, and
 * `tamper`, which is given the finished message and returns what to send.
 */
export async function startRawServer(t, { files = {}, greeting, ...settings } = {}) {
  const server = {
    /** The target in every reply. */
    credits: 8,
    /** Overrides the result of connecting. */
    terms: {},
    verifier: 'verifier',
    handlers: {},
    ...settings,
    files: new Map(Object.entries(files).map(([name, data]) => [name, Buffer.from(data)])),
    sessions: [],
    requests: [],
    violations: [],
    requestsOf: (name) => server.requests.filter((request) => request.name === name),
    /** The real client. */
    connect: (options) => startClient(t, server.url, { transport: 'tcp', ...options }),
  };
  const listener = createServer((socket) => {
    server.sessions.push(new RawSession(server, new RawLink(socket, greeting)));
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    listener.close();
    return Promise.all(server.sessions.map(({ link }) => link.close()));
  });
  server.url = `dafs://127.0.0.1:${listener.address().port}`;
  return server;
}
