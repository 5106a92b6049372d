// Checks of the arguments that the client shares with node:fs/promises.
import { inspect } from 'node:util';

import { type Abortable, checkSignal } from '../base/abort.js';
import { type ByteString, toBuffer, toByteString, toText } from '../base/byte-string.js';
import { invalidType, invalidValue, outOfRange } from '../base/errors.js';
import { checkKeys } from '../base/options.js';

/** From the client's root. A Buffer can hold a name that is not UTF-8. */
export type PathLike = string | Uint8Array;
export type Position = number | bigint;

export interface Path {
  bytes: ByteString;
  /** For errors. */
  text: string;
}

export function parsePath(path: unknown, name = 'path'): Path {
  if (typeof path !== 'string' && !(path instanceof Uint8Array)) {
    throw invalidType(name, 'of type string or an instance of Buffer', path);
  }
  const bytes = toByteString(path);
  if (bytes.includes('\0')) {
    throw invalidValue(
      `The argument '${name}' must be without null bytes. Received ${inspect(path)}`,
    );
  }
  return { bytes, text: typeof path === 'string' ? path : toText(bytes) };
}

export function pathOf(bytes: ByteString): Path {
  return { bytes, text: toText(bytes) };
}

export function childOf({ bytes }: Path, name: ByteString): Path {
  return pathOf(bytes.endsWith('/') ? bytes + name : `${bytes}/${name}`);
}

/** How names are given back: as text in an encoding, or as they are. */
export type NameEncoding = BufferEncoding | 'buffer' | null;

export function encodeName(name: ByteString, encoding: NameEncoding | undefined): string | Buffer {
  if (!encoding) return toText(name);
  return encoding === 'buffer' ? toBuffer(name) : toBuffer(name).toString(encoding);
}

export function checkInteger(name: string, value: unknown, least: number, most: number): number {
  if (typeof value !== 'number') throw invalidType(name, 'of type number', value);
  if (!Number.isInteger(value)) throw outOfRange(name, 'an integer', value);
  if (value < least || value > most) throw outOfRange(name, `>= ${least} && <= ${most}`, value);
  return value;
}

/** The one place where a position becomes a number. All `length` bytes from it must be exact too. */
export function parsePosition(position: unknown, length: number): number {
  const number = typeof position === 'bigint' ? Number(position) : position;
  return checkInteger('position', number, 0, Number.MAX_SAFE_INTEGER - length);
}

export function checkEncoding(
  encoding: unknown,
): asserts encoding is BufferEncoding | null | undefined {
  if (encoding === undefined || encoding === null) return;
  if (typeof encoding === 'string' && Buffer.isEncoding(encoding)) return;
  throw invalidValue(`The argument 'encoding' is invalid encoding. Received ${inspect(encoding)}`);
}

/** Options that may be left out, or given as just an encoding. */
export function parseFsOptions<Options extends Abortable>(
  caller: string,
  options: Options | BufferEncoding | null | undefined,
  known: readonly (keyof Options & string)[],
): Partial<Options> {
  if (options === undefined || options === null) return {};
  const all = typeof options === 'string' ? { encoding: options } : options;
  checkKeys(caller, all, known);
  checkEncoding((all as { encoding?: unknown }).encoding);
  checkSignal((all as Abortable).signal);
  return all as Partial<Options>;
}

/** As `parseFsOptions`, for a call that gives names. */
export function parseNameOptions<
  Options extends Abortable & { encoding?: NameEncoding | undefined },
>(
  caller: string,
  options: Options | NameEncoding | undefined,
  known: readonly (keyof Options & string)[],
): Partial<Options> {
  const all = (typeof options === 'string' ? { encoding: options } : options) as
    Options | null | undefined;
  if (all?.encoding !== 'buffer') return parseFsOptions(caller, all, known);
  return {
    ...parseFsOptions<Options>(caller, { ...all, encoding: null }, known),
    encoding: 'buffer',
  };
}

export function checkFlags<Options>(options: Options, ...names: (keyof Options & string)[]): void {
  for (const name of names) {
    const value = options[name];
    if (value !== undefined && typeof value !== 'boolean')
      throw invalidType(`options.${name}`, 'of type boolean', value);
  }
}

export function checkChoice(name: string, value: unknown, choices: readonly string[]): void {
  if (choices.includes(value as string)) return;
  throw invalidValue(
    `The argument '${name}' must be one of ${choices.join(', ')}. Received ${inspect(value)}`,
  );
}
