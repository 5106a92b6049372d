// Times requests, but only while somebody wants to know.
import { toText } from '../../base/byte-string.js';
import { GET_ACTIVITY } from '../../protocol/procedures/activity.js';
import { Status } from '../../protocol/status.js';
import { Tracer } from '../../transport/tracing.js';
import { shownNameOf } from '../clients/known-client.js';
import { type Request } from '../request.js';

/** The upper ends of the buckets: 1, 2.5 and 5 times each power of ten, from 2.5 µs to 10 s. */
export const BOUNDS_NS = [3, 4, 5, 6, 7, 8, 9].flatMap((power) =>
  [2.5, 5, 10].map((factor) => factor * 10 ** power),
);

const tracer = new Tracer('server');

export class Timing {
  /** One for each bound, and one for what took longer. */
  readonly buckets = new Array<number>(BOUNDS_NS.length + 1).fill(0);
  totalMs = 0;
  /** How often each status other than OK was given. */
  readonly failures = new Map<number, number>();

  add(durationMs: number, status: number): void {
    const { buckets, failures } = this;
    let index = 0;
    while (durationMs * 1e6 > (BOUNDS_NS[index] ?? Infinity)) index++;
    buckets[index] = (buckets[index] as number) + 1;
    this.totalMs += durationMs;
    if (status !== Status.OK) failures.set(status, (failures.get(status) ?? 0) + 1);
  }
}

export class Meter {
  /** By the procedure's number. All that the server does not know are 0. */
  readonly timings = new Map<number, Timing>();
  readonly startMs = performance.now();
  /** 0 while nobody is watching. */
  private untilMs = 0;

  get isOn(): boolean {
    return this.untilMs !== 0 || tracer.isOn;
  }

  watch(durationMs: number): void {
    this.untilMs = Math.max(this.untilMs, performance.now() + durationMs);
  }

  /** Call if `isOn`. */
  start(request: Request): void {
    const { session, handler } = request;
    request.startMs = performance.now();
    if (request.startMs > this.untilMs) this.untilMs = 0;
    if (!tracer.isOn) return;
    const clientId = session.hasClient ? toText(shownNameOf(session.client.key)) : undefined;
    request.span = tracer.start(
      handler?.procedure.number ?? 0,
      session.connection.transport,
      clientId,
    );
  }

  /** Call if the request has a `startMs`. */
  end(request: Request, status: number): void {
    const { session, handler, span } = request;
    const nowMs = performance.now();
    const procedure = handler?.procedure.number ?? 0;
    let timing = this.timings.get(procedure);
    if (!timing) this.timings.set(procedure, (timing = new Timing()));
    timing.add(nowMs - request.startMs, status);
    request.startMs = 0;
    request.span = undefined;
    if (session.hasClient && procedure !== GET_ACTIVITY.number) {
      session.client.traffic.requests++;
      session.client.traffic.lastMs = nowMs;
    }
    if (span) tracer.end(span, status);
  }
}
