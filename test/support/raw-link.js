// The TCP framing of docs/transports.md, with registered memory for the peer to read and write.
import { layout } from './raw-codec.js';

export const Frame = { HELLO: 1, MESSAGE: 2, WRITE: 3, READ_REQUEST: 4, READ_RESPONSE: 5 };
export const HELLO = { key: 0x53464144, address: 1 };

const HEADER = layout('kindAndLength:u32@0 key:u32@4 address:u64@8');
const NOTHING = Buffer.alloc(0);
/** Above 2^32, so that both halves of an address matter. */
const FIRST_ADDRESS = 0x12_3456_7000;

export function frame(kind, { key, address, length } = {}, payload = NOTHING) {
  const kindAndLength = kind + 256 * (length ?? payload.length);
  return Buffer.concat([HEADER.encode({ kindAndLength, key, address }, true), payload]);
}

export class RawLink {
  /** Settles when the connection has closed. */
  closed;
  isClosed = false;
  onMessage = () => {};
  #input = NOTHING;
  #greeted = false;
  #regions = new Map();
  #awaitedReads = [];
  #heldReads;

  constructor(socket, greeting = frame(Frame.HELLO, HELLO)) {
    this.socket = socket;
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => {
      this.isClosed = true;
    });
    socket.setNoDelay(true);
    socket.on('error', () => {}); // a reset is one of the ways to close
    socket.on('data', (data) => this.#receive(data));
    socket.write(greeting);
  }

  send(message) {
    this.socket.write(frame(Frame.MESSAGE, {}, message));
  }

  /** Offers `bytes` to the peer, and returns the direct buffer that names them. */
  register(bytes) {
    const key = 0x0a0b0c00 + this.#regions.size;
    this.#regions.set(key, bytes);
    return { address: FIRST_ADDRESS, length: bytes.length, key };
  }

  writeRemote({ key, address }, data) {
    this.socket.write(frame(Frame.WRITE, { key, address }, data));
  }

  readRemote(buffer) {
    this.socket.write(frame(Frame.READ_REQUEST, buffer));
    return new Promise((resolve) => this.#awaitedReads.push(resolve));
  }

  /** Leaves the peer's reads unanswered, and so its direct writes in progress, until released. */
  holdReads() {
    const held = (this.#heldReads = []);
    return () => {
      this.#heldReads = undefined;
      for (const answer of held) answer();
    };
  }

  close() {
    this.socket.destroy();
    return this.closed;
  }

  #receive(data) {
    this.#input = Buffer.concat([this.#input, data]);
    while (this.#input.length >= HEADER.size) {
      const { kindAndLength, key, address } = HEADER.decode(this.#input, true);
      const [kind, length] = [kindAndLength & 0xff, kindAndLength >>> 8];
      const end = HEADER.size + (kind === Frame.READ_REQUEST ? 0 : length);
      if (this.#input.length < end) return;
      const payload = this.#input.subarray(HEADER.size, end);
      this.#input = this.#input.subarray(end);
      this.#dispatch(kind, { key, address, length }, payload);
    }
  }

  #dispatch(kind, buffer, payload) {
    if (!this.#greeted) {
      this.#greeted =
        kind === Frame.HELLO && buffer.key === HELLO.key && buffer.address === HELLO.address;
      if (!this.#greeted) throw new Error('the peer did not start with a hello');
    } else if (kind === Frame.MESSAGE) {
      this.onMessage(payload);
    } else if (kind === Frame.WRITE) {
      payload.copy(this.#resolve(buffer));
    } else if (kind === Frame.READ_REQUEST) {
      const answer = () => this.socket.write(frame(Frame.READ_RESPONSE, {}, this.#resolve(buffer)));
      if (this.#heldReads) this.#heldReads.push(answer);
      else answer();
    } else if (kind === Frame.READ_RESPONSE) {
      this.#awaitedReads.shift()(payload);
    } else {
      throw new Error(`the peer sent a frame of kind ${kind}`);
    }
  }

  #resolve({ key, address, length }) {
    const region = this.#regions.get(key);
    const start = address - FIRST_ADDRESS;
    if (!region || start < 0 || start + length > region.length) {
      throw new Error('the peer reached outside the registered memory');
    }
    return region.subarray(start, start + length);
  }
}
