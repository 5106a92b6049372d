// Events for node:diagnostics_channel. While nobody subscribes, a request costs one look at a flag.
import { type Channel, channel } from 'node:diagnostics_channel';

import { nameOfProcedure, nameOfStatus } from '../protocol/names.js';
import { type Transport } from './connection.js';

/** The start and the end of one request have the same object. */
export interface RequestTrace {
  /** Such as `'READ_DIRECT'`. */
  readonly procedure: string;
  readonly transport: Transport;
  /** On a server, once the client has authenticated. */
  readonly clientId?: string | undefined;
  /** At the end: `'OK'` or another status; or on a client `'LOST'`, if the connection has ended first. */
  status?: string;
  durationMs?: number;
}

/** A request that has started while somebody was subscribed. */
export interface Span {
  readonly trace: RequestTrace;
  readonly startMs: number;
}

/** A subscriber may use the package, and so is called when no message is half handled. */
export class Tracer {
  private readonly starts: Channel;
  private readonly ends: Channel;

  constructor(side: 'client' | 'server') {
    this.starts = channel(`dafs:${side}:request:start`);
    this.ends = channel(`dafs:${side}:request:end`);
  }

  get isOn(): boolean {
    return this.starts.hasSubscribers || this.ends.hasSubscribers;
  }

  start(procedure: number, transport: Transport, clientId?: string): Span {
    const trace = { procedure: nameOfProcedure(procedure), transport, clientId };
    queueMicrotask(() => {
      this.starts.publish(trace);
    });
    return { trace, startMs: performance.now() };
  }

  end({ trace, startMs }: Span, status: number | undefined): void {
    const durationMs = performance.now() - startMs;
    queueMicrotask(() => {
      trace.status = status === undefined ? 'LOST' : nameOfStatus(status);
      trace.durationMs = durationMs;
      this.ends.publish(trace);
    });
  }
}
