import { z } from 'zod';

import { text } from '../base/options.js';

/** In PEM, as for `node:tls`: the contents, and not the name of a file. */
export type Pem = string | Buffer;

/** What both sides of a `dafs+tls://` connection may have. */
export interface TlsMaterial {
  /** With the chain that leads to the authority. */
  cert?: Pem | undefined;
  key?: Pem | undefined;
  /** Of the key. */
  passphrase?: string | undefined;
  /** The authorities that the other side's certificate may come from. */
  ca?: Pem | Pem[] | undefined;
  /** Their lists of revoked certificates. */
  crl?: Pem | Pem[] | undefined;
}

const PEM = 'the contents of a PEM file';

function isPem(value: unknown): boolean {
  return (typeof value === 'string' || Buffer.isBuffer(value)) && value.includes('-----BEGIN ');
}

export const pem = z.custom<Pem>(isPem, PEM);

// Node takes an empty list for its own authorities.
const pems = z.custom<Pem | Pem[]>(
  (value) => (Array.isArray(value) ? value.length > 0 && value.every(isPem) : isPem(value)),
  `${PEM}, or an array of them`,
);

export const tlsMaterialSchema = z.object({
  cert: pem.optional(),
  key: pem.optional(),
  passphrase: text.optional(),
  ca: pems.optional(),
  crl: pems.optional(),
});
