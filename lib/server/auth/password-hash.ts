// Hashes look like $scrypt$ln=15,r=8,p=3$SALT$KEY, with base64 that has no padding.
import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';

export interface PasswordHash {
  /** The logarithm of N, and then r and p. */
  readonly cost: readonly [number, number, number];
  readonly salt: Buffer;
  readonly key: Buffer;
}

/** One of OWASP's equally strong settings. It takes 32 MiB. */
const COST = [15, 8, 3] as const;
const SALT_BYTES = 16;
const KEY_BYTES = 32;
const MAX_MEMORY_BYTES = 2 ** 28;
export const MAX_PASSWORD_BYTES = 1024;

const FORM =
  /^\$scrypt\$ln=([1-9]\d?),r=([1-9]\d?),p=([1-9]\d?)\$([a-z\d+/]{11,86})\$([a-z\d+/]{43})$/i;

function derive(password: string, [ln, r, p]: PasswordHash['cost'], salt: Buffer): Promise<Buffer> {
  const options = { N: 2 ** ln, r, p, maxmem: 2 * MAX_MEMORY_BYTES };
  return new Promise((resolve, reject) => {
    // Keyboards differ in how they spell an accented letter.
    scrypt(password.normalize(), salt, KEY_BYTES, options, (error, key) => {
      if (error) reject(error);
      else resolve(key);
    });
  });
}

export async function hashPassword(password: string): Promise<string> {
  const salt = randomBytes(SALT_BYTES);
  const parts = [salt, await derive(password, COST, salt)];
  const encoded = parts.map((part) => part.toString('base64').replace(/=+$/, ''));
  return `$scrypt$ln=${COST[0]},r=${COST[1]},p=${COST[2]}$${encoded.join('$')}`;
}

export function parseHash(text: string): PasswordHash | undefined {
  const [, ...fields] = FORM.exec(text) ?? [];
  const [ln = Infinity, r = 1, p = 1] = fields.slice(0, 3).map(Number);
  const [salt, key] = fields.slice(3).map((field) => Buffer.from(field, 'base64'));
  const isPossible = 128 * r * 2 ** ln <= MAX_MEMORY_BYTES && ln < 16 * r;
  return salt && key && isPossible ? { cost: [ln, r, p], salt, key } : undefined;
}

/** One that no password has, and that takes as long to try as `other`. */
export function decoyLike(other: PasswordHash | undefined): PasswordHash {
  return { cost: other?.cost ?? COST, salt: randomBytes(SALT_BYTES), key: randomBytes(KEY_BYTES) };
}

export async function matches(password: string, hash: PasswordHash): Promise<boolean> {
  return timingSafeEqual(await derive(password, hash.cost, hash.salt), hash.key);
}
