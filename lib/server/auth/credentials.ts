import { randomBytes } from 'node:crypto';

import { type Account } from '../../auth/account.js';
import { type ByteString, toBuffer } from '../../base/byte-string.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type Namespace } from '../../storage/namespace.js';

/** The other users that one trusted client has registered (draft section 3.1.1.2). */
export class CredentialTable {
  /** By the handle as it lies in a header, read as a little-endian integer. */
  private readonly byHandle = new Map<number, { key: string; files: Namespace }>();
  private readonly byKey = new Map<string, ByteString>();

  filesOf(handle: number): Namespace | undefined {
    return this.byHandle.get(handle)?.files;
  }

  /** The same account gets the same handle, so a client may register again on each connection. */
  register(account: Account | undefined, most: number, files: Namespace): ByteString {
    const key = JSON.stringify(account ?? null);
    const known = this.byKey.get(key);
    if (known) return known;
    refuseUnless(this.byKey.size < most, Status.CREDENTIAL_LIMIT);
    for (;;) {
      const handle = randomBytes(4);
      const number = handle.readInt32LE();
      if (number === 0 || this.byHandle.has(number)) continue;
      this.byHandle.set(number, { key, files });
      this.byKey.set(key, handle.toString('latin1'));
      return handle.toString('latin1');
    }
  }

  release(handle: ByteString): void {
    const number = toBuffer(handle).readInt32LE();
    const entry = this.byHandle.get(number);
    refuseUnless(entry !== undefined, Status.NO_CREDS);
    this.byHandle.delete(number);
    this.byKey.delete(entry.key);
  }
}
