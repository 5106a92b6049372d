import { inspect } from 'node:util';

import { type ByteString, toBuffer, toText } from './byte-string.js';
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

const MAX_PORT = 65535;
/** Also a scheme that is misspelt, or short of a slash. */
const SCHEME = /^\s*(?:[a-z][\w+.-]*:\/\/|dafs(?:\+\w+)?:\/?)/i;
/** `new URL()` lets these into a host if they are escaped. */
const NOT_IN_A_HOST = /[\p{Cc}\s#%/:<>?@[\\\]^|]/u;

export function isLdapUrl(text: string): boolean {
  return /^\s*ldaps?:/i.test(text);
}

export function hasScheme(text: string): boolean {
  return SCHEME.test(text);
}

/** Not by `new URL()`, for which a '/', '?' or '#' in a password starts the next part. */
function partsOf(url: string): { user: string; host: string; port?: string; path: string } {
  const [, user = '', host = '', port, path = ''] =
    /^(?:([^/]*)@)?(\[[^\]/]*\]|[^:/]*)(?::([^/]*))?(.*)$/s.exec(url.replace(SCHEME, '')) ?? [];
  return { user, host, port, path };
}

function isPort(text: string): boolean {
  return /^\d+$/.test(text) && Number(text) <= MAX_PORT;
}

/** In dafs://ann:12/3@host, `ann` may be a host whose port is 12, or a user whose password is 12/3. */
export function passwordIn(url: string): 'certain' | 'possible' | undefined {
  const { user, host, port, path } = partsOf(url);
  if (user.includes(':')) return 'certain';
  if (port === undefined || !path.includes('@')) return undefined;
  if (/^(\[.*\]|\d+(\.\d+){3}|localhost)$/i.test(host)) return undefined;
  return isPort(port) ? 'possible' : 'certain';
}

/** A password has no place in a URL, nor in the error about one. */
export function withoutSecrets(url: string): string {
  const [scheme = ''] = SCHEME.exec(url) ?? [];
  if (url.includes('@')) return `${scheme}…${url.slice(url.lastIndexOf('@'))}`;
  // Without its host, a password looks like a port.
  const { host, port } = partsOf(url);
  return !port || !host || isPort(port) ? url : `${scheme}${host}:…`;
}

function invalidUrl(input: string, problem: string): TypeError {
  const form = 'A URL looks like dafs://[user@]host[:port][/directory]';
  const message = `${inspect(withoutSecrets(input))} ${problem}. ${form}`;
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_URL' });
}

/** `remedy` says where a password belongs. */
export function refusePassword(url: string, remedy: string): void {
  if (passwordIn(url) === 'certain') throw invalidUrl(url, `has a password; ${remedy}`);
}

function whyNotUrl(text: string): string {
  if (!hasScheme(text)) return 'is not a URL';
  const { host, port } = partsOf(text.trim());
  if (port?.includes(':')) return "has too many ':'; an IPv6 address goes in brackets, as [::1]";
  if (port && !isPort(port)) return `has a port that is not a number up to ${MAX_PORT}`;
  return host === '' ? 'names no host' : 'has a host that is not a name or an address';
}

export function escapeBytes(bytes: ByteString): string {
  return toBuffer(bytes).toString('hex').toUpperCase().replace(/../g, '%$&');
}

/** An escape stands for one byte. */
export function unescapeBytes(bytes: ByteString): ByteString {
  return bytes.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}

export function parseUrl(input: unknown): DafsUrl {
  if (typeof input !== 'string' && !(input instanceof URL)) {
    // An object may be the options, with a password in them.
    throw invalidType('url', 'a string or a URL', typeof input === 'object' && input ? {} : input);
  }
  const text = String(input);
  refusePassword(text, 'give that as auth.password');
  if (passwordIn(text))
    throw invalidUrl(text, "may have a password; give that as auth.password, or write %40 for '@'");
  if (!URL.canParse(text)) throw invalidUrl(text, whyNotUrl(text));
  const url = new URL(text);
  const isSecure = url.protocol === 'dafs+tls:';
  if (!isSecure && url.protocol !== 'dafs:')
    throw invalidUrl(text, 'does not start with dafs:// or dafs+tls://');
  if (url.hostname === '') throw invalidUrl(text, 'names no host');
  refusePassword(url.href, 'give that as auth.password'); // now that tabs are out of its scheme
  if (/[?#]/.test(url.href)) throw invalidUrl(text, "has a '?' or '#'; write %3F or %23");
  if (url.href.includes('%00')) throw invalidUrl(text, 'has a null byte');
  // URL has escaped all that is not ASCII.
  const textOf = (part: string): string => toText(unescapeBytes(part));
  const isIpv6 = url.hostname.startsWith('[');
  const host = isIpv6 ? url.hostname.slice(1, -1) : textOf(url.hostname).toLowerCase();
  if (!isIpv6 && NOT_IN_A_HOST.test(host))
    throw invalidUrl(text, 'has a host that is not a name or an address');
  return {
    host,
    port: url.port === '' ? DEFAULT_PORT : Number(url.port),
    path: unescapeBytes(url.pathname),
    isSecure,
    user: textOf(url.username) || undefined,
  };
}

export function formatUrl(host: string, port: number, isSecure = false): string {
  return `${isSecure ? 'dafs+tls' : 'dafs'}://${host.includes(':') ? `[${host}]` : host}:${port}`;
}
