// The many ways to call FileHandle.read and FileHandle.write, brought to one form.
import { type Abortable, checkSignal } from '../../base/abort.js';
import { checkKeys } from '../../base/options.js';
import { checkEncoding, checkInteger, parsePosition, type Position } from '../arguments.js';
import { bytesOf } from '../memory/buffer-checks.js';

export interface RangeOptions extends Abortable {
  /** Where in the buffer. Default: 0. */
  offset?: number | null | undefined;
  /** Default: the rest of the buffer. */
  length?: number | null | undefined;
  /** Where in the file. Default, or null: the file's own position, which then moves on. */
  position?: Position | null | undefined;
}

export interface IoArguments {
  /** What the caller passed, which the result names. */
  buffer: unknown;
  data: Uint8Array;
  offset: number;
  length: number;
  position: number | null;
  signal: AbortSignal | undefined;
}

const RANGE_OPTIONS = ['offset', 'length', 'position', 'signal'];
const READ_OPTIONS = ['buffer', ...RANGE_OPTIONS];
const DEFAULT_READ_BYTES = 16384;

function range(
  buffer: unknown,
  offset: unknown,
  length: unknown,
  position: unknown,
  signal?: AbortSignal,
): IoArguments {
  const data = bytesOf(buffer);
  const start = checkInteger('offset', offset ?? 0, 0, data.length);
  const count = checkInteger('length', length ?? data.length - start, 0, data.length - start);
  const isOwn = position === null || position === undefined || position === -1 || position === -1n;
  return {
    buffer,
    data,
    offset: start,
    length: count,
    position: isOwn ? null : parsePosition(position, count),
    signal,
  };
}

function rangeFromOptions(
  caller: string,
  buffer: unknown,
  options: unknown,
  known: string[],
): IoArguments {
  checkKeys(caller, options, known);
  const { offset, length, position, signal } = options as RangeOptions;
  checkSignal(signal);
  return range(buffer, offset, length, position, signal);
}

export function parseRead(
  buffer: unknown,
  offset: unknown,
  length: unknown,
  position: unknown,
): IoArguments {
  if (!ArrayBuffer.isView(buffer)) {
    const options = (buffer ?? {}) as { buffer?: unknown };
    return rangeFromOptions(
      'read',
      options.buffer ?? Buffer.alloc(DEFAULT_READ_BYTES),
      options,
      READ_OPTIONS,
    );
  }
  if (typeof offset !== 'object' || offset === null) return range(buffer, offset, length, position);
  return rangeFromOptions('read', buffer, offset, RANGE_OPTIONS);
}

export function parseWrite(
  buffer: unknown,
  second: unknown,
  third: unknown,
  position: unknown,
): IoArguments {
  if (typeof buffer === 'string') {
    checkEncoding(third);
    return { ...range(Buffer.from(buffer, third ?? 'utf8'), 0, undefined, second), buffer };
  }
  if (typeof second !== 'object' || second === null) return range(buffer, second, third, position);
  return rangeFromOptions('write', buffer, second, RANGE_OPTIONS);
}
