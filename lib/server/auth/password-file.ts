// The password file: a line NAME:HASH for each user. Blank lines and those with a # first are passed over.
import { inspect } from 'node:util';

import { decodeText, faultInFile } from '../../base/text-file.js';
import { parseHash, type PasswordHash } from './password-hash.js';

export const MAX_USER_LENGTH = 128;
export const USER_NAME_RULE = `A name has 1 to ${MAX_USER_LENGTH} characters, with no space, ':', ',' or '*', and no '#' first`;

export interface PasswordFile {
  readonly lines: readonly string[];
  /** Each with the index of its line. */
  readonly users: ReadonlyMap<string, { hash: PasswordHash; index: number }>;
}

/** Without ':', none can pass for a local user or a certificate's. */
export function isUserName(name: string): boolean {
  return name.length <= MAX_USER_LENGTH && /^(?!#)[^\s:,*\p{C}\ufffd]+$/u.test(name);
}

/** A fault is told by its line alone: what stands there may be a password. */
export function parsePasswordFile(bytes: Buffer, path: string): PasswordFile {
  const lines = decodeText(bytes, path).split('\n');
  const users = new Map<string, { hash: PasswordHash; index: number }>();
  for (const [index, line] of lines.entries()) {
    const entry = line.trim().replace(/[\s,]+$/, '');
    if (entry === '' || entry.startsWith('#')) continue;
    const [name = '', ...rest] = entry
      .normalize()
      .split(':')
      .map((field) => field.trim());
    const hash = parseHash(rest.join(':'));
    if (!hash)
      throw faultInFile(path, index + 1, 'it is not NAME:HASH; write it with `dafs passwd`');
    if (!isUserName(name)) throw faultInFile(path, index + 1, USER_NAME_RULE);
    const earlier = users.get(name);
    if (earlier)
      throw faultInFile(path, index + 1, `${inspect(name)} is also on line ${earlier.index + 1}`);
    users.set(name, { hash, index });
  }
  return { lines, users };
}
