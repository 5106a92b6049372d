import { performance } from 'node:perf_hooks';
import { nextTick } from 'node:process';
import { setImmediate } from 'node:timers';

import { codeOfErrno, DafsError } from '../base/errors.js';
import { type WireMemory, wireMemory } from '../protocol/wire.js';
import { addon, native } from './addon.js';
import { Command, Completion, CompletionKind, type Operation } from './records.js';

/** One completion. The object and its payload are reused as soon as the listener returns. */
export interface Outcome {
  /** An errno value, or 0. */
  error: number;
  value: number;
  flags: number;
  checksum: number;
  readonly memory: WireMemory;
  payloadAt: number;
  payloadBytes: number;
}

/** The payload of a completion that is a sentence. */
export function textOf({ memory, payloadAt, payloadBytes }: Outcome): string {
  return memory.bytes.toString('utf8', payloadAt, payloadAt + payloadBytes);
}

/** For a completion whose payload says what has failed. */
export function errorOf(outcome: Outcome): DafsError {
  return new DafsError(codeOfErrno(outcome.error), textOf(outcome));
}

export interface DoneListener {
  onDone(outcome: Outcome): void;
}

/** For code that would rather await. `read` sees the outcome while it is valid. */
export function completed<T>(
  start: (listener: DoneListener) => void,
  read: (outcome: Outcome) => T,
): Promise<T> {
  return new Promise((resolve) => {
    start({
      onDone(outcome) {
        resolve(read(outcome));
      },
    });
  });
}

/** A connection or a listener. */
export interface Endpoint {
  onMessage(memory: WireMemory, at: number, length: number): void;
  onEvent(kind: number, id: number, outcome: Outcome): void;
}

/** How much someone wants the next completion. */
export const Interest = {
  /** The process may end. */
  NONE: 0,
  /** The process stays, asleep. */
  PATIENT: 1,
  /** It is expected within microseconds, and worth polling for. */
  EAGER: 2,
} as const;

/** How long we may keep the thread busy before timers and other I/O get their turn. */
export const SLICE_MS = 0.5;
const settled = Promise.resolve();

/**
 * A thread's link to the addon. Commands collect in shared memory and cross over in batches;
 * completions are read in place and handed to whoever waits for them.
 */
export class Engine {
  readonly output: WireMemory;
  readonly endpoints = new Map<number, Endpoint>();

  private readonly addon = addon();
  private readonly outcome: Outcome;
  private readonly outputBytes: number;
  private commandBytes = 0;
  private inputAt = 0;
  private inputEnd = 0;
  private readonly listeners: (DoneListener | undefined)[] = [];
  private readonly freeTags: number[] = [];
  private waiting = 0;
  private eager = 0;
  private keepsAlive = false;
  private running = false;
  private sliceEnd = 0;

  constructor() {
    const { commands, completions } = native((loaded) => loaded.start(this.onWake));
    this.output = wireMemory(Buffer.from(commands));
    this.outputBytes = commands.byteLength;
    const memory = wireMemory(Buffer.from(completions));
    this.outcome = {
      error: 0,
      value: 0,
      flags: 0,
      checksum: 0,
      memory,
      payloadAt: 0,
      payloadBytes: 0,
    };
  }

  /** Starts a zeroed command with room for a payload, and returns its offset in `output`. */
  begin(operation: number, maxPayloadBytes: number): number {
    if (this.commandBytes + Command.SIZE + maxPayloadBytes > this.outputBytes) this.submit();
    const at = this.commandBytes;
    const { view } = this.output;
    for (let offset = 0; offset < Command.SIZE; offset += 8) view.setFloat64(at + offset, 0, true);
    view.setUint32(at + Command.OPERATION, operation, true);
    return at;
  }

  /** Queues the command that was begun last. `listener` hears of its completion. */
  commit(payloadBytes: number, listener?: DoneListener): void {
    const at = this.commandBytes;
    this.output.view.setUint32(at + Command.PAYLOAD_BYTES, payloadBytes, true);
    if (listener) this.output.view.setUint32(at + Command.TAG, this.tagFor(listener), true);
    this.commandBytes = at + Command.SIZE + ((payloadBytes + 7) & ~7);
    this.run();
  }

  /** The tag under which the addon must report once, for `listener` to hear. */
  tagFor(listener: DoneListener): number {
    const tag = this.freeTags.pop() ?? this.listeners.length;
    this.listeners[tag] = listener;
    this.waiting++;
    return tag;
  }

  commitAndWait<T>(payloadBytes: number, read: (outcome: Outcome) => T): Promise<T> {
    return completed(this.commit.bind(this, payloadBytes), read);
  }

  /** Withdraws or promotes the transfer that `listener` waits for, if it still waits for a thread. */
  reorder(
    operation: typeof Operation.WITHDRAW | typeof Operation.PROMOTE,
    listener: DoneListener,
  ): void {
    const tag = this.listeners.indexOf(listener);
    if (tag < 0) return;
    this.output.view.setUint32(this.begin(operation, 0) + Command.ARGUMENT, tag, true);
    this.commit(0);
  }

  /** Starts the queued commands now. */
  submit(): void {
    if (this.commandBytes > 0) this.addon.submit(this.takeCommands());
  }

  /** Starts the queued commands and handles what has arrived, for a caller that does not yield. */
  advance(): void {
    if (this.inputAt === this.inputEnd) {
      this.inputEnd = Math.max(this.addon.poll(this.takeCommands(), false), 0);
      this.inputAt = 0;
    }
    this.run();
    while (this.inputAt < this.inputEnd) this.dispatch();
    this.submit();
  }

  changeInterest(from: number, to: number): void {
    this.waiting += Number(to !== Interest.NONE) - Number(from !== Interest.NONE);
    this.eager += Number(to === Interest.EAGER) - Number(from === Interest.EAGER);
    this.run();
  }

  /** Sees to it that the addon is polled soon, and until it has nothing more to say. */
  run(): void {
    if (this.running) return;
    this.running = true;
    this.sliceEnd = 0;
    void settled.then(this.afterContinuations);
  }

  private takeCommands(): number {
    const bytes = this.commandBytes;
    this.commandBytes = 0;
    return bytes;
  }

  private readonly onWake = (): void => {
    if (!this.running) this.startSlice();
  };

  private readonly startSlice = (): void => {
    this.running = true;
    this.sliceEnd = 0;
    this.turn();
  };

  // Requests leave at once, but polling waits: a tick queued from a microtask runs only when no
  // microtask is left, so we never spin while the application has something to do.
  private readonly afterContinuations = (): void => {
    this.submit();
    nextTick(this.turn);
  };

  private readonly turn = (): void => {
    if (this.sliceEnd === 0) this.sliceEnd = performance.now() + SLICE_MS;
    if (this.inputAt === this.inputEnd) {
      const inputBytes = this.poll();
      if (inputBytes === 0) {
        this.fallAsleep();
        return;
      }
      this.inputAt = 0;
      this.inputEnd = Math.max(inputBytes, 0);
    }
    try {
      while (this.inputAt < this.inputEnd) this.dispatch();
      // A request leads to a read, and that to a reply: neither need wait for the next turn.
      for (let glances = 0; glances < 2 && this.commandBytes > 0; glances++) {
        this.inputEnd = Math.max(this.addon.glance(this.takeCommands()), 0);
        for (this.inputAt = 0; this.inputAt < this.inputEnd;) this.dispatch();
      }
    } finally {
      void settled.then(performance.now() < this.sliceEnd ? this.afterContinuations : this.yield);
    }
  };

  private poll(): number {
    try {
      return this.addon.poll(this.takeCommands(), this.eager > 0);
    } catch (error) {
      // If the process outlives this error, we must answer the next wake-up, or it would repeat.
      this.running = false;
      throw error;
    }
  }

  private readonly yield = (): void => {
    this.submit();
    setImmediate(this.startSlice);
  };

  private fallAsleep(): void {
    this.running = false;
    if (this.keepsAlive === this.waiting > 0) return;
    this.keepsAlive = !this.keepsAlive;
    this.addon.setKeepsAlive(this.keepsAlive);
  }

  private dispatch(): void {
    const { outcome, inputAt: at } = this;
    const { view } = outcome.memory;
    const kind = view.getInt32(at + Completion.KIND, true);
    const id = view.getInt32(at + Completion.ID, true);
    const payloadAt = at + Completion.SIZE;
    const payloadBytes = view.getInt32(at + Completion.PAYLOAD_BYTES, true);
    this.inputAt = payloadAt + ((payloadBytes + 7) & ~7);
    if (kind === CompletionKind.MESSAGE) {
      this.endpoints.get(id)?.onMessage(outcome.memory, payloadAt, payloadBytes);
      return;
    }
    outcome.error = view.getInt32(at + Completion.ERROR, true);
    outcome.value = view.getInt32(at + Completion.VALUE, true);
    outcome.flags = view.getInt32(at + Completion.FLAGS, true);
    outcome.checksum = view.getInt32(at + Completion.CHECKSUM, true);
    outcome.payloadAt = payloadAt;
    outcome.payloadBytes = payloadBytes;
    if (kind === CompletionKind.DONE) {
      const listener = this.listeners[id];
      this.listeners[id] = undefined;
      this.freeTags.push(id);
      this.waiting--;
      listener?.onDone(outcome);
    } else {
      const endpoint = this.endpoints.get(kind === CompletionKind.ACCEPTED ? outcome.value : id);
      if (endpoint) endpoint.onEvent(kind, id, outcome);
      else if (kind === CompletionKind.ACCEPTED) this.addon.disconnect(id); // its listener has gone
    }
  }
}

let started: Engine | undefined;

/** This thread's engine, which all its clients and servers share. */
export function engine(): Engine {
  return (started ??= new Engine());
}
