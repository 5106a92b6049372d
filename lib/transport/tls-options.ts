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

function pemWith(label: string): { isPem: (value: unknown) => boolean; expected: string } {
  const start = new RegExp(`-----BEGIN [A-Z\\d ]*${label}-----`);
  return {
    isPem: (value) =>
      (typeof value === 'string' || Buffer.isBuffer(value)) && start.test(String(value)),
    expected: `the contents of a PEM file with a ${label}`,
  };
}

function pem(label: string): z.ZodType<Pem> {
  const { isPem, expected } = pemWith(label);
  return z.custom<Pem>(isPem, expected);
}

function pems(label: string): z.ZodType<Pem | Pem[]> {
  const { isPem, expected } = pemWith(label);
  // Node takes an empty list for its own authorities.
  return z.custom<Pem | Pem[]>(
    (value) => (Array.isArray(value) ? value.length > 0 && value.every(isPem) : isPem(value)),
    `${expected}, or an array of them`,
  );
}

export const certificatePem = pem('CERTIFICATE');
export const keyPem = pem('PRIVATE KEY');

export const tlsMaterialSchema = z.object({
  cert: certificatePem.optional(),
  key: keyPem.optional(),
  passphrase: text.optional(),
  ca: pems('CERTIFICATE').optional(),
  crl: pems('CRL').optional(),
});
