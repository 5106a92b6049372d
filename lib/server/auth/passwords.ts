import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { readFile } from 'node:fs/promises';

import { DafsError } from '../../base/errors.js';
import { Gate, Gates } from '../../base/gate.js';
import { parsePasswordFile, type PasswordFile } from './password-file.js';
import { decoyLike, matches, type PasswordHash } from './password-hash.js';

/** Checks passwords against a file, as it is at that moment. */
export class Passwords {
  private last: { bytes: Buffer; file: PasswordFile } | undefined;
  /** So that clients who come back all at once cost one hash for each user. */
  private readonly proven = new WeakMap<PasswordHash, Buffer>();
  private readonly key = randomBytes(32);
  /** One hash at a time, since libuv's threads also sync the journal. Sources take turns. */
  private readonly hashing = new Gate();
  private readonly sources = new Gates();

  constructor(private readonly path: string) {}

  /** Throws if the file cannot be used. */
  async load(): Promise<PasswordFile> {
    const { path } = this;
    const bytes = await readFile(path).catch((error: unknown) => {
      const { code } = error as DafsError;
      const reason = `the password file cannot be read (${new DafsError(code).reason})`;
      throw new DafsError(code, reason, { syscall: 'open', path });
    });
    if (!this.last?.bytes.equals(bytes))
      this.last = { bytes, file: parsePasswordFile(bytes, path) };
    return this.last.file;
  }

  /** An unknown user takes as long as a wrong password. No work is done for a caller who has left. */
  async check(
    user: string,
    password: string,
    source: string,
    hasLeft: () => boolean,
  ): Promise<boolean> {
    const { users } = await this.load();
    const hash = users.get(user)?.hash ?? decoyLike(users.values().next().value?.hash);
    const digest = createHmac('sha256', this.key).update(password).digest();
    const known = this.proven.get(hash);
    if (known && timingSafeEqual(known, digest)) return true;
    const isRight = await this.sources.alone([source], () =>
      this.hashing.alone(() => !hasLeft() && matches(password, hash)),
    );
    if (isRight) this.proven.set(hash, digest);
    return isRight;
  }
}
