import { type ByteString } from '../base/byte-string.js';
import { Fifo } from '../base/fifo.js';
import { PASSED_ON } from '../protocol/chaining.js';
import { Status } from '../protocol/status.js';
import { type WireMemory } from '../protocol/wire.js';
import { type Found } from '../storage/store.js';
import { type Request } from './request.js';
import { type Response } from './state/records.js';

/**
 * Runs the steps of one chain, strictly one after another (draft section 4.3). What a step
 * inherits is written into its message, so that handlers need not know of chains.
 */
export class Chain {
  /** What the step before has just looked up, for a step that was already waiting. */
  justFound: Found | undefined;
  /** By stream. They go into the journal with that of a later step, which is no use without them. */
  readonly kept = new Map<number, Response>();
  private nextFound: Found | undefined;
  private readonly waiting = new Fifo<Request>();
  private readonly inherited: { file?: ByteString; stateId?: ByteString } = {};
  private broken = false;
  private stepRunning = false;
  private advancing = false;

  add(request: Request): void {
    request.keep();
    request.chain = this;
    this.waiting.push(request);
    this.advance();
  }

  /** No further step is to run. */
  break(): void {
    this.broken = true;
  }

  noteFound(found: Found): void {
    if (this.waiting.length > 0) this.nextFound = found;
  }

  /** Takes note of a step's reply. Call `advance` once that has been sent. */
  finishStep(request: Request, status: number, output: WireMemory, resultAt: number): void {
    this.stepRunning = false;
    this.justFound = this.nextFound;
    this.nextFound = undefined;
    if (status !== Status.OK || !request.handler) {
      this.broken = true;
      return;
    }
    const { arguments: used, result: made } = request.handler.procedure;
    for (const { field, size } of PASSED_ON) {
      const [memory, start, offset] =
        made.offsets[field] === undefined
          ? [request.input, request.at, used.offsets[field]]
          : [output, resultAt, made.offsets[field]];
      if (offset === undefined) continue;
      this.inherited[field] = memory.bytes.toString(
        'latin1',
        start + offset,
        start + offset + size,
      );
    }
  }

  advance(): void {
    if (this.advancing) return; // a step that answers at once comes back here
    this.advancing = true;
    while (!this.stepRunning) {
      const request = this.waiting.shift();
      if (!request) break;
      this.stepRunning = true;
      if (request.verdict === Status.OK) {
        request.verdict = this.broken ? Status.CHAIN_BROKEN : this.inherit(request);
      }
      request.run();
    }
    this.advancing = false;
  }

  private inherit(request: Request): number {
    for (const { field, flag, size, lacking } of PASSED_ON) {
      const offset = request.handler?.procedure.arguments.offsets[field];
      if ((request.chainFlags & flag) === 0 || offset === undefined) continue;
      const value = this.inherited[field];
      if (value === undefined) return lacking;
      if (request.at + offset + size > request.end) return Status.INVAL;
      request.input.bytes.write(value, request.at + offset, 'latin1');
    }
    return Status.OK;
  }
}
