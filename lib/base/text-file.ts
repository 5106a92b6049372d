// Text files as editors and shells save them.
import { isUtf8 } from 'node:buffer';

import { invalidValue, printable } from './errors.js';

/** By its byte-order mark; or, since these files start with ASCII, by where the zero is. */
function wideEncodingOf([first, second]: Buffer): 'utf-16le' | 'utf-16be' | undefined {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return undefined;
}

export function faultInFile(path: string, line: number, problem: string): TypeError {
  return invalidValue(`'${printable(path)}', line ${line}: ${problem}`);
}

/** The number of the line that `text` ends in. */
export function lineAtEndOf(text: string): number {
  return text.split(/\r\n?|\n/).length;
}

/** UTF-8 or UTF-16, with any line ends. It gives no byte-order mark, and only '\n'. */
export function decodeText(bytes: Buffer, path: string): string {
  const encoding = wideEncodingOf(bytes);
  const whole = encoding === 'utf-16be' ? bytes.subarray(0, bytes.length & ~1) : bytes;
  const text = encoding
    ? (encoding === 'utf-16be' ? Buffer.from(whole).swap16() : whole).toString('utf16le')
    : bytes.toString();
  const isSound = encoding ? bytes.length % 2 === 0 && text.isWellFormed() : isUtf8(bytes);
  if (!isSound || text.includes('\0')) {
    const [before = ''] = text.split(/[\0\ufffd\p{Cs}]/u, 1);
    throw faultInFile(path, lineAtEndOf(before), 'it is not UTF-8 or UTF-16; save it as UTF-8');
  }
  return text.replace(/^\ufeff+/, '').replace(/\r\n?/g, '\n');
}
