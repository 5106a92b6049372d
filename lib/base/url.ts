import { inspect } from 'node:util';

import { type ByteString } from './byte-string.js';
import { invalidType } from './errors.js';

export const DEFAULT_PORT = 3237;

export interface DafsUrl {
  host: string;
  port: number;
  path: ByteString;
}

function invalidUrl(input: string, problem: string): TypeError {
  // A password has no place in a URL, nor in the error about one.
  const shown = inspect(input.replace(/\/\/[^/]*@/, '//…@'));
  const message = `${shown} ${problem}. A URL looks like dafs://host[:port][/directory]`;
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_URL' });
}

export function parseUrl(input: unknown): DafsUrl {
  if (typeof input !== 'string' && !(input instanceof URL)) {
    throw invalidType('url', 'a string or a URL', input);
  }
  const text = String(input);
  if (!URL.canParse(text)) throw invalidUrl(text, 'is not a URL');
  const url = new URL(text);
  if (url.protocol !== 'dafs:') throw invalidUrl(text, 'does not start with dafs://');
  if (url.hostname === '') throw invalidUrl(text, 'names no host');
  if (url.username !== '' || url.password !== '') throw invalidUrl(text, 'names a user');
  if (/[?#]/.test(url.href)) throw invalidUrl(text, "has a '?' or '#'; write %3F or %23");
  return {
    host: url.hostname.replace(/^\[|\]$/g, '').toLowerCase(),
    port: url.port === '' ? DEFAULT_PORT : Number(url.port),
    // URL has escaped all that is not ASCII, and an escape stands for one byte.
    path: url.pathname.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
      String.fromCharCode(parseInt(hex, 16)),
    ),
  };
}

export function formatUrl(host: string, port: number): string {
  return `dafs://${host.includes(':') ? `[${host}]` : host}:${port}`;
}
