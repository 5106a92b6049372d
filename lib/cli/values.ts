// Parsers for the values of options.
import { InvalidArgumentError } from 'commander';

/** The longest that a timer can run. */
export const MAX_TIMER_MS = 2_147_483_000;
const MAX_ID_LENGTH = 256;

/** Gives bytes, or undefined if the text is not a size. */
export function sizeOf(text: string): number | undefined {
  const [, digits, unit = ''] =
    /^(\d+(?:\.\d+(?=[ KMGT]))?)(?: ?([KMGT])(?:i?B)?)?$/i.exec(text) ?? [];
  const power = ['', 'K', 'M', 'G', 'T'].indexOf(unit.toUpperCase());
  const bytes = Math.floor(Number(digits) * 1024 ** power);
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

export function parseSize(text: string): number {
  const bytes = sizeOf(text);
  if (bytes !== undefined) return bytes;
  throw new InvalidArgumentError('A size looks like 65536, 512M or 1.5G.');
}

export function wholeNumberUpTo(most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from 0 to ${most}.`);
  };
}

/** The parser gives milliseconds. */
export function secondsWithin(leastMs: number, mostMs: number): (text: string) => number {
  return (text) => {
    const milliseconds = /^\d*\.?\d+$/.test(text) ? Math.round(Number(text) * 1000) : NaN;
    if (milliseconds >= leastMs && milliseconds <= mostMs) return milliseconds;
    throw new InvalidArgumentError(
      `It must be a number of seconds from ${leastMs / 1000} to ${mostMs / 1000}.`,
    );
  };
}

/** A client id or a fence id. */
export function parseId(text: string): string {
  if (text !== '' && text.length <= MAX_ID_LENGTH && text.isWellFormed()) return text;
  throw new InvalidArgumentError(`An id is UTF-8 text of 1 to ${MAX_ID_LENGTH} characters.`);
}

/** For an option that may be repeated. */
export function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}
