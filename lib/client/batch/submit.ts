// Checks what the application submits, and starts it. Nothing starts if any of it is wrong.
import { inspect } from 'node:util';

import { DafsError, invalidType, invalidValue, outOfRange } from '../../base/errors.js';
import { checkKeys } from '../../base/options.js';
import { bytesIn } from '../../base/spans.js';
import { type Advice, hintOf, PATTERNS } from '../../protocol/hints.js';
import { MAX_BATCH_REQUESTS } from '../../protocol/procedures/batch.js';
import { checkChoice, checkInteger, parsePosition, type Position } from '../arguments.js';
import { type DafsFile } from '../file.js';
import { AwaitedTransfer } from '../io/awaited-transfer.js';
import { Group } from '../io/completion-group.js';
import { type SubmitOptions, SubmittedTransfer } from '../io/io-request.js';
import { bytesOf, checkUsable } from '../memory/buffer-checks.js';
import { type OpenFile } from '../open-file.js';
import { type FileRange, ListRoute, type Pace } from './list-route.js';

/** The bytes of `ranges`, taken in order, are those of `buffers`, taken in order. */
export interface BatchEntry<Tag = unknown, Data extends ArrayBufferView = Buffer> {
  file: DafsFile;
  op: 'read' | 'write';
  ranges: readonly { position: Position; length: number }[];
  buffers: readonly Data[];
  tag?: Tag;
  hint?: Advice | undefined;
}

export interface BatchOptions<Tag = unknown> extends Pick<
  SubmitOptions<Tag>,
  'group' | 'latencyMs' | 'timeoutMs'
> {
  /** How many completions the server collects before it tells of them. Default: 1. */
  completionsPerNotice?: number | undefined;
}

const SUBMIT_OPTIONS = ['group', 'tag', 'hint', 'latencyMs', 'timeoutMs'];
const BATCH_OPTIONS = ['group', 'latencyMs', 'timeoutMs', 'completionsPerNotice'];
const ENTRY_KEYS = ['file', 'op', 'ranges', 'buffers', 'tag', 'hint'];
const MAX_LATENCY_MS = 60_000;
/** Four times this must still fit a timer. */
const MAX_TIMEOUT_MS = 2 ** 28;
const AWAITED: Pace = {
  synchronous: true,
  latencyMs: 0,
  completionsPerNotice: 0,
  timeoutMs: Infinity,
};
const NO_BYTES = new Uint8Array(0);

const ADVICES = Object.keys(PATTERNS);

export function checkAdvice(name: string, advice: unknown): asserts advice is Advice {
  checkChoice(name, advice, ADVICES);
}

function parseHint(hint: unknown): number {
  if (hint !== undefined) checkAdvice('hint', hint);
  return hintOf(hint);
}

function parseGroup(group: unknown): Group | undefined {
  if (group === undefined || group instanceof Group) return group;
  throw invalidType('options.group', 'a group from createCompletionGroup()', group);
}

function checkMilliseconds(name: string, value: unknown, least: number, most: number): number {
  if (typeof value !== 'number') throw invalidType(name, 'of type number', value);
  if (!(value >= least && value <= most))
    throw outOfRange(name, `>= ${least} && <= ${most}`, value);
  return value;
}

function parsePace({
  latencyMs = 0,
  timeoutMs = Infinity,
  completionsPerNotice = 1,
}: BatchOptions): Pace {
  return {
    synchronous: false,
    latencyMs: checkMilliseconds('options.latencyMs', latencyMs, 0, MAX_LATENCY_MS),
    completionsPerNotice: checkInteger(
      'options.completionsPerNotice',
      completionsPerNotice,
      1,
      MAX_BATCH_REQUESTS,
    ),
    timeoutMs:
      timeoutMs === Infinity
        ? timeoutMs
        : checkMilliseconds('options.timeoutMs', timeoutMs, 1, MAX_TIMEOUT_MS),
  };
}

function checkArray(name: string, value: unknown): asserts value is readonly unknown[] {
  if (!Array.isArray(value)) throw invalidType(name, 'an instance of Array', value);
}

export function parseBuffers(name: string, buffers: unknown): Uint8Array[] {
  checkArray(name, buffers);
  return Array.from(buffers, (buffer, index) => {
    const bytes = bytesOf(buffer, `${name}[${index}]`);
    checkUsable(bytes);
    return bytes;
  });
}

function refusalOf(file: OpenFile, isWrite: boolean): DafsError | undefined {
  const refusal = file.refusal(isWrite);
  if (refusal || !isWrite || !file.mode.append) return refusal;
  return new DafsError(
    'EINVAL',
    'the file is open for appending, so a write cannot be given a position',
  );
}

/** @internal */
export function submitOne(
  file: OpenFile,
  isWrite: boolean,
  buffer: ArrayBufferView,
  position: Position,
  options: SubmitOptions | undefined,
): SubmittedTransfer {
  const data = bytesOf(buffer);
  const { length } = data;
  const start = parsePosition(position, length);
  const request = new SubmittedTransfer(file, isWrite, data, 0, length, start);
  request.buffer = buffer;
  if (options !== undefined) {
    checkKeys(isWrite ? 'submitWrite' : 'submitRead', options, SUBMIT_OPTIONS);
    request.tag = options.tag;
    request.hint = parseHint(options.hint);
    if (options.latencyMs !== undefined || options.timeoutMs !== undefined) {
      request.route = new ListRoute(
        file.link,
        [{ position: start, length }],
        [data],
        parsePace(options),
      );
    }
    request.group = parseGroup(options.group);
    request.group?.onSubmit();
  }
  request.start(refusalOf(file, isWrite));
  return request;
}

function parseRanges(name: string, ranges: unknown): FileRange[] {
  checkArray(name, ranges);
  return Array.from(ranges, (range, index) => {
    checkKeys('submitBatch', range, ['position', 'length'], `${name}[${index}].`);
    const { position, length } = range as Record<string, unknown>;
    const bytes = checkInteger(`${name}[${index}].length`, length, 0, Number.MAX_SAFE_INTEGER);
    return { position: parsePosition(position, bytes), length: bytes };
  });
}

/** @internal `openOf` knows the files of the client that the batch is submitted to. */
export function submitBatch(
  openOf: (file: unknown) => OpenFile | undefined,
  entries: readonly BatchEntry<unknown, ArrayBufferView>[],
  options: BatchOptions = {},
): SubmittedTransfer[] {
  checkKeys('submitBatch', options, BATCH_OPTIONS);
  checkArray('requests', entries);
  const pace = parsePace(options);
  const group = parseGroup(options.group);
  const requests = Array.from(entries, (entry, index) => {
    const name = `requests[${index}]`;
    checkKeys('submitBatch', entry, ENTRY_KEYS, `${name}.`);
    const file = openOf(entry.file);
    const op: unknown = entry.op;
    if (!file) throw invalidType(`${name}.file`, 'a file that this client has opened', entry.file);
    if (op !== 'read' && op !== 'write')
      throw invalidValue(`${name}.op must be 'read' or 'write'. Received ${inspect(op)}`);
    const ranges = parseRanges(`${name}.ranges`, entry.ranges);
    const buffers = parseBuffers(`${name}.buffers`, entry.buffers);
    const length = bytesIn(ranges);
    if (length !== bytesIn(buffers))
      throw invalidValue(
        `The ranges of ${name} have ${length} bytes, but its buffers have ${bytesIn(buffers)}`,
      );
    const request = new SubmittedTransfer(
      file,
      op === 'write',
      NO_BYTES,
      0,
      length,
      ranges[0]?.position ?? 0,
    );
    request.route = new ListRoute(file.link, ranges, buffers, pace);
    return Object.assign(request, {
      buffer: entry.buffers,
      tag: entry.tag,
      hint: parseHint(entry.hint),
      group,
    });
  });
  for (const request of requests) {
    group?.onSubmit();
    request.start(refusalOf(request.file, request.isWrite));
  }
  return requests;
}

/** readv and writev: one range, as a synchronous batch. Returns how many bytes were moved. */
export async function moveVector(
  file: OpenFile,
  isWrite: boolean,
  buffers: readonly Uint8Array[],
  position: number,
): Promise<number> {
  const length = bytesIn(buffers);
  const transfer = new AwaitedTransfer(
    file,
    isWrite,
    NO_BYTES,
    0,
    length,
    parsePosition(position, length),
  );
  transfer.route = new ListRoute(file.link, [{ position, length }], buffers, AWAITED);
  const { bytesRead, bytesWritten } = await transfer.run<{
    bytesRead?: number;
    bytesWritten?: number;
  }>(buffers);
  return bytesRead ?? bytesWritten ?? 0;
}
