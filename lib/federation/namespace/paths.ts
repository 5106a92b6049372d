// Paths are bytes. A repository holds them as text, from '/', with escapes as in a URL.
import { isUtf8 } from 'node:buffer';

import { type ByteString, toBuffer, toByteString, toText } from '../../base/byte-string.js';
import { DafsError, UNSAFE } from '../../base/errors.js';
import { escapeBytes, unescapeBytes } from '../../base/url.js';

const MAX_NAME_BYTES = 255;
const MAX_PATH_BYTES = 4095;

function textOfName(name: ByteString): string {
  const safe = name.replaceAll('%', '%25');
  const text = isUtf8(toBuffer(safe)) ? toText(safe) : safe.replace(/[\x80-\xff]/g, escapeBytes);
  return text.replace(UNSAFE, (character) => escapeBytes(toByteString(character)));
}

export function storedPath(names: readonly ByteString[]): string {
  return `/${names.map(textOfName).join('/')}`;
}

function faultIn(names: readonly ByteString[]): DafsError | undefined {
  if (names.includes('..')) return new DafsError('EINVAL', "a path in a cell cannot have '..'");
  if (names.some((name) => name.includes('\0')))
    return new DafsError('EINVAL', 'a path cannot have a null byte');
  const isLong =
    names.some(({ length }) => length > MAX_NAME_BYTES) || names.join('/').length > MAX_PATH_BYTES;
  return isLong ? new DafsError('ENAMETOOLONG') : undefined;
}

function split(path: ByteString): ByteString[] {
  return path.split('/').filter((name) => name !== '' && name !== '.');
}

/** For a path that a user has given. */
export function namesIn(path: ByteString): ByteString[] {
  const names = split(path);
  const fault = faultIn(names);
  if (fault) throw fault;
  return names;
}

export function namesOfStored(path: string): ByteString[] {
  return split(unescapeBytes(toByteString(path)));
}

/** Each path has one stored form, so that these can be compared. */
export function isStoredPath(path: string): boolean {
  const names = namesOfStored(path);
  return !faultIn(names) && storedPath(names) === path;
}
