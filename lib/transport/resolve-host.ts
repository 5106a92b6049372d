import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';

import { DafsError, printable } from '../base/errors.js';

/** The numeric addresses of a host, in the order in which to try them. */
export async function resolveHost(host: string): Promise<string[]> {
  if (isIP(host) !== 0) return [host];
  try {
    const found = await lookup(host, { all: true });
    return found.map(({ address }) => address);
  } catch (cause) {
    const code = (cause as NodeJS.ErrnoException).code ?? 'ENOTFOUND';
    throw new DafsError(code, `cannot find the host '${printable(host)}'`, { cause });
  }
}
