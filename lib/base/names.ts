import { type ByteString } from './byte-string.js';

/** A path, name by name. */
export type Names = readonly ByteString[];

/** Whether `path` is `start`, or lies under it. */
export function startsWith(path: Names, start: Names): boolean {
  return start.every((name, index) => name === path[index]);
}
