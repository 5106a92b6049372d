import { inspect } from 'node:util';

import { z } from 'zod';

import { invalidType, invalidValue, printable } from './errors.js';

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (let i = 0; i < from.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < to.length; j++) {
      const replace = (row[j] ?? 0) + (from[i] === to[j] ? 0 : 1);
      next.push(Math.min(replace, (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    }
    row = next;
  }
  return row[to.length] ?? 0;
}

/** What is wrong with these is not shown, since it may be a password or a key. */
const SECRET = /^(auth|tls|cell\.(ldap|ca))\b/;

/** A function by its name; anything else, such as a file, as it is given. */
export function titleOf(caller: string): string {
  return /^\w+$/.test(caller) ? `${caller}()` : caller;
}

function unknownOption(
  caller: string,
  key: string,
  known: readonly string[],
  at: string,
): TypeError {
  const distanceTo = (name: string): number =>
    editDistance(key.slice(0, 64).toLowerCase(), name.toLowerCase());
  const [nearest = ''] = known.toSorted((a, b) => distanceTo(a) - distanceTo(b));
  const advice =
    distanceTo(nearest) <= Math.max(2, key.length / 3)
      ? `Did you mean '${nearest}'?`
      : `The options are ${known.join(', ')}.${known.length > 1 ? ` The nearest is '${nearest}'.` : ''}`;
  return invalidValue(`${titleOf(caller)} has no option ${inspect(at + key)}. ${advice}`);
}

/** Refuses an options object with a key that is not `known`. Cheap enough for every request. */
export function checkKeys(
  caller: string,
  options: unknown,
  known: readonly string[],
  at = '',
): void {
  if (typeof options !== 'object' || options === null) {
    throw invalidType(`options.${at}`.slice(0, -1), 'an object', options);
  }
  for (const key in options) {
    if (!known.includes(key)) throw unknownOption(caller, key, known, at);
  }
}

/**
 * Checks options against a schema. The error names the option, and the right one if misspelt.
 * `at` leads to options within options, as 'memory.' does.
 */
export function parseOptions<Schema extends z.ZodObject>(
  caller: string,
  schema: Schema,
  options: unknown,
  at = '',
): z.output<Schema> {
  if (at !== '' && !isObject(options))
    throw invalidValue(`The option '${at.slice(0, -1)}' of ${titleOf(caller)} must be an object`);
  checkKeys(caller, options, Object.keys(schema.shape), at);
  const parsed = schema.safeParse(options, { reportInput: true });
  if (parsed.success) return parsed.data;
  const problems = parsed.error.issues.map(({ path, message, input }) => {
    const name = at + printable(path.join('.'));
    const received = SECRET.test(name) ? '' : `. Received ${inspect(input)}`;
    return `The option '${name}' of ${titleOf(caller)} must be ${message}${received}`;
  });
  throw invalidValue(problems.join('\n'));
}

// Schemas whose messages complete the sentence "The option must be …".

export function oneOf<const Values extends readonly [string, ...string[]]>(
  ...values: Values
): z.ZodType<Values[number]> {
  return z.enum(values, values.map((value) => `'${value}'`).join(' or '));
}

export const flag = z.boolean('true or false');

export const text = z
  .string('a string')
  .min(1, 'a string that is not empty')
  .refine((value) => !value.includes('\0'), 'a string without null bytes');

export const durationMs = z.custom<number>(
  (value) => typeof value === 'number' && value > 0,
  'a positive number of milliseconds, or Infinity',
);

export const abortSignal = z.instanceof(AbortSignal, { error: 'an AbortSignal' });

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** For options within options, which are then parsed by themselves. */
export function objectOr(
  expected: string,
  isOther: (value: unknown) => boolean = () => false,
): z.ZodType {
  return z.custom((value) => isObject(value) || isOther(value), expected);
}

export const flagOrObject = objectOr(
  'true, false or an object',
  (value) => typeof value === 'boolean',
);

export function wholeNumber(least: number, most: number): z.ZodInt {
  const expected = `a whole number from ${least} to ${most}`;
  return z.int(expected).min(least, expected).max(most, expected);
}

export function callback<T>(): z.ZodType<T> {
  return z.custom<T>((value) => typeof value === 'function', 'a function');
}
