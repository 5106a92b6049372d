// The options of the methods that take paths.
import { type Abortable } from '../base/abort.js';
import { type NameEncoding } from './arguments.js';
import { type EncodingOptions } from './io/whole-file.js';
import { type OpenFlags } from './paths/open-flags.js';

export interface ReadFileOptions extends EncodingOptions {
  flag?: OpenFlags | undefined;
}

export interface WriteFileOptions extends ReadFileOptions {
  mode?: number | string | undefined;
  /** Sync before closing. */
  flush?: boolean | undefined;
}

export interface NameOptions extends Abortable {
  encoding?: NameEncoding | undefined;
}

export interface OpendirOptions extends NameOptions {
  /** Also list the directories below. Symbolic links are not followed. */
  recursive?: boolean | undefined;
  /** Give each entry its `stats`, which come with the listing. */
  withStats?: boolean | undefined;
  /** Accepted as in node:fs. The size of a page is fixed. */
  bufferSize?: number | undefined;
}

export interface ReaddirOptions extends Omit<OpendirOptions, 'bufferSize'> {
  withFileTypes?: boolean | undefined;
}

export interface MkdirOptions {
  recursive?: boolean | undefined;
  mode?: number | string | undefined;
}

// What tells one overload from another.
export interface AsText {
  encoding?: BufferEncoding | null | undefined;
}
export interface AsBytes {
  encoding: 'buffer';
}
export interface Plain {
  withFileTypes?: false | undefined;
  withStats?: false | undefined;
}
export type TextNames = (NameOptions & AsText) | BufferEncoding | null;
export type ByteNames = (NameOptions & AsBytes) | 'buffer';
