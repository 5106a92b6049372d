import { inspect } from 'node:util';

import { type ByteString, toText } from './byte-string.js';
import { invalidType } from './errors.js';

export const DEFAULT_PORT = 3237;

export interface DafsUrl {
  host: string;
  port: number;
  path: ByteString;
  /** Whether it is dafs+tls://. */
  isSecure: boolean;
  user: string | undefined;
}

/** A password has no place in a URL, nor in the error about one. */
export function withoutSecrets(url: string): string {
  return url.replace(/^((?:[^/@]*\/\/)?).*@/s, '$1…@');
}

function invalidUrl(input: string, problem: string): TypeError {
  const message = `${inspect(withoutSecrets(input))} ${problem}. A URL looks like dafs://[user@]host[:port][/directory]`;
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_URL' });
}

/** An escape stands for one byte. */
export function unescapeBytes(bytes: ByteString): ByteString {
  return bytes.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}

export function parseUrl(input: unknown): DafsUrl {
  if (typeof input !== 'string' && !(input instanceof URL)) {
    throw invalidType('url', 'a string or a URL', input);
  }
  const text = String(input);
  if (!URL.canParse(text)) throw invalidUrl(text, 'is not a URL');
  const url = new URL(text);
  const isSecure = url.protocol === 'dafs+tls:';
  if (!isSecure && url.protocol !== 'dafs:')
    throw invalidUrl(text, 'does not start with dafs:// or dafs+tls://');
  if (url.hostname === '') throw invalidUrl(text, 'names no host');
  if (url.password !== '')
    throw invalidUrl(text, 'has a password; give that as auth.password, or in DAFS_PASSWORD');
  if (/[?#]/.test(url.href)) throw invalidUrl(text, "has a '?' or '#'; write %3F or %23");
  // URL has escaped all that is not ASCII.
  const textOf = (part: string): string => toText(unescapeBytes(part));
  return {
    host: textOf(url.hostname.replace(/^\[|\]$/g, '')).toLowerCase(),
    port: url.port === '' ? DEFAULT_PORT : Number(url.port),
    path: unescapeBytes(url.pathname),
    isSecure,
    user: textOf(url.username) || undefined,
  };
}

export function formatUrl(host: string, port: number, isSecure = false): string {
  return `${isSecure ? 'dafs+tls' : 'dafs'}://${host.includes(':') ? `[${host}]` : host}:${port}`;
}
