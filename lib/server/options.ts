import { z } from 'zod';

import { flag, oneOf, parseOptions, text } from '../base/options.js';
import { DEFAULT_PORT } from '../base/url.js';

export interface ServeOptions {
  /** The directory to export. */
  root: string;
  /** Default: `'127.0.0.1'`. */
  host?: string | undefined;
  /** Default: 3237. 0 picks a free one. */
  port?: number | undefined;
  /** Also listen on this Unix socket, for containers that share a volume. */
  socketPath?: string | undefined;
  readOnly?: boolean | undefined;
  /** `'none'` admits anyone. Default: only the server's own user and root, on this host. */
  auth?: 'none' | undefined;
}

const PORT = 'a whole number from 0 to 65535';

const schema = z.object({
  root: text,
  host: text.default('127.0.0.1'),
  port: z.int(PORT).min(0, PORT).max(65535, PORT).default(DEFAULT_PORT),
  socketPath: text.optional(),
  readOnly: flag.default(false),
  auth: oneOf('none').optional(),
});

export type ServerSettings = z.output<typeof schema>;

export function parseServeOptions(options: ServeOptions): ServerSettings {
  return parseOptions('serve', schema, options);
}
