// Files that a flag or a setting names. One that cannot be used makes the call a wrong one.
import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';

import { asError, invalidValue, printable } from '../base/errors.js';
import { decodeText } from '../base/text-file.js';
import { reasonOf } from './failure.js';

const PEM_START = '-----BEGIN ';

/** `source` is the flag or the setting that has named it. */
export function readNamedFile(path: string, source: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw invalidValue(`${source}: cannot read '${printable(path)}': ${reasonOf(asError(error))}`);
  }
}

export function readPem(path: string, source: string): string {
  // An error about such a path would show the key. Variables often hold one in Base64.
  if (path.includes(PEM_START) || /LS0tLS1CRUdJT|\n/.test(path))
    throw invalidValue(`${source}: give the path of a PEM file, and not its contents`);
  const bytes = readNamedFile(path, source);
  const isWide = bytes.includes('B\0E\0G\0I\0N');
  // Tools write notes in any encoding around the blocks.
  const text = isWide || isUtf8(bytes) ? decodeText(bytes, path) : bytes.toString('latin1');
  if (text.includes(PEM_START)) return text;
  throw invalidValue(`${source}: '${printable(path)}' is not a PEM file`);
}
