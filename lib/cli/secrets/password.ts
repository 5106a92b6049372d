// A password, wherever it comes from.
import { isUtf8 } from 'node:buffer';

import { invalidValue } from '../../base/errors.js';
import { decodeText } from '../../base/text-file.js';
import { MAX_PASSWORD_BYTES } from '../../server/auth/password-hash.js';

const NEWLINE = 0x0a;

export function checkedPassword(password: string, source: string): string {
  if (password === '') throw invalidValue(`${source}: the password is empty`);
  if (Buffer.byteLength(password) > MAX_PASSWORD_BYTES)
    throw invalidValue(`${source}: a password has at most ${MAX_PASSWORD_BYTES} bytes`);
  return password;
}

export function typedPassword(bytes: Buffer): string {
  if (!isUtf8(bytes) || bytes.includes(0))
    throw invalidValue('the terminal: the password is not UTF-8 text');
  return checkedPassword(bytes.toString(), 'the terminal');
}

/** Spaces count. A byte-order mark and the end of the line do not. */
export function passwordOnFirstLine(bytes: Buffer, source: string): string {
  const end = bytes.includes(0) ? -1 : bytes.indexOf(NEWLINE); // in UTF-16, that is half a character
  const [line = ''] = decodeText(end < 0 ? bytes : bytes.subarray(0, end), source).split('\n', 1);
  return checkedPassword(line, source);
}

/** Waits for the end of the first line, and not for that of the input. */
export async function passwordOnStandardInput(): Promise<string> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of process.stdin) {
    bytes = Buffer.concat([bytes, chunk as Buffer]);
    if (bytes.includes(NEWLINE) || bytes.length > 4 * MAX_PASSWORD_BYTES) break;
  }
  return passwordOnFirstLine(bytes, 'standard input');
}
