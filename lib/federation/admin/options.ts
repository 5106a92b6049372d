import { z } from 'zod';

import { abortSignal, callback, objectOr, text, wholeNumber } from '../../base/options.js';
import { type LdapOptions } from '../../server/cell-options.js';
import { type Pem, tlsMaterialSchema } from '../../transport/tls-options.js';
import { MAX_COST, MAX_PERIOD_SECONDS } from '../namespace/items.js';
import { type CopyProgress } from '../peers/messages.js';
import { type WatchOptions } from './servers.js';

export interface CellOptions {
  ldap?: LdapOptions | undefined;
  /** The authorities of the certificates of `dafs+tls://` servers. Default: Node's own. */
  ca?: Pem | Pem[] | undefined;
  /** For how long a server may be silent before it counts as down. Default: 5000. */
  timeoutMs?: number | undefined;
  /** Hears of what has not kept a change from being made, such as a server that is down. Default: `process.emitWarning`. */
  onWarning?: ((message: string) => void) | undefined;
}

export interface CreateCellOptions extends CellOptions {
  /** Every server shows the cell as `/NAME`. */
  name: string;
}

export interface ReplicateOptions extends WatchOptions {
  /** As for `schedule()`. */
  everyMs?: number | undefined;
}

export interface SiteOptions {
  /** The addresses of its clients and servers, such as `10.1.0.0/16`. Default: as they are. */
  networks?: readonly string[] | undefined;
  /** URLs of servers that are in it whatever their address. */
  servers?: readonly string[] | undefined;
  /** By the name of another site. Lower is nearer, and Infinity takes the link away. */
  costs?: Readonly<Record<string, number>> | undefined;
}

export const cellSchema = z.object({
  ldap: objectOr('an object').optional(),
  ca: tlsMaterialSchema.shape.ca,
  timeoutMs: wholeNumber(1, 2 ** 31 - 1).default(5000),
  onWarning: callback<(message: string) => void>().optional(),
});

export const createSchema = cellSchema.extend({ name: text });

export const watchSchema = z.object({
  onProgress: callback<(progress: CopyProgress) => void>().optional(),
  signal: abortSignal.optional(),
});

const PERIOD = `whole seconds in milliseconds, from 1000 to ${MAX_PERIOD_SECONDS * 1000}`;
export const everySchema = z
  .number(PERIOD)
  .min(1000, PERIOD)
  .max(MAX_PERIOD_SECONDS * 1000, PERIOD)
  .multipleOf(1000, PERIOD)
  .optional();

export const replicateSchema = watchSchema.extend({ everyMs: everySchema });

const cost = z.custom<number>(
  (value) => value === Infinity || wholeNumber(0, MAX_COST).safeParse(value).success,
  `a whole number from 0 to ${MAX_COST}, or Infinity`,
);

export const siteSchema = z.object({
  networks: z.array(text, 'an array of networks').optional(),
  servers: z.array(text, 'an array of URLs').default([]),
  costs: z.record(z.string(), cost, 'an object with a cost for each site').default({}),
});
