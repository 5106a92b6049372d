import { randomUUID } from 'node:crypto';
import { resolve } from 'node:path';

import type { KerberosStep } from '../../types/addon.js';
import { type ByteString, toBuffer } from '../base/byte-string.js';
import { DafsError, hasCode, printable } from '../base/errors.js';
import { addon, fromNative } from '../transport/addon.js';

/** The draft's name for us (section 6.2.2). */
const SERVICE = 'dafs';

function fileOf(path: string | undefined): string {
  return path === undefined ? '' : `FILE:${resolve(path)}`;
}

/** A keytab's tickets stay in memory, and out of the cache of whoever runs the program. */
const cacheByKeytab = new Map<string, string>();

function cacheFor(keytab: string): string {
  const cache = cacheByKeytab.get(keytab) ?? `MEMORY:dafs-${randomUUID()}`;
  cacheByKeytab.set(keytab, cache);
  return cache;
}

/** One side of one authentication. It fails with EAUTH, or with EHOSTUNREACH for want of a KDC. */
export class KerberosExchange {
  private constructor(
    private readonly next: (token?: Uint8Array) => Promise<KerberosStep>,
    /** What a failure of the first step means. The library's own words seldom name the parties. */
    private lack = '',
  ) {}

  /** As any `dafs/…` principal of the keytab. */
  static accepting(keytab: string | undefined): KerberosExchange {
    return new KerberosExchange(addon().beginKerberos(true, SERVICE, fileOf(keytab), ''));
  }

  static initiating(host: string, keytab: string | undefined, cache?: string): KerberosExchange {
    const keys = fileOf(keytab);
    const tickets = cache ?? (keys && cacheFor(keys));
    const source = keytab
      ? `with the keytab '${keytab}'`
      : cache
        ? `from '${cache}'`
        : 'from the usual cache (see kinit)';
    return new KerberosExchange(
      addon().beginKerberos(false, `${SERVICE}@${host}`, keys, tickets),
      `no ticket for ${SERVICE}/${host} ${source}: `,
    );
  }

  /** With no token, it only sees whether the keys are there. */
  async step(token?: ByteString): Promise<KerberosStep> {
    const { lack } = this;
    this.lack = '';
    try {
      return await this.next(token === undefined ? undefined : toBuffer(token));
    } catch (thrown) {
      const error = fromNative(thrown);
      if (!(error instanceof DafsError) || error.code === 'ENOTSUP') throw error;
      const code = hasCode(error, 'EACCES') ? 'EAUTH' : error.code;
      throw new DafsError(code, `Kerberos: ${printable(lack + error.reason)}`);
    }
  }
}
