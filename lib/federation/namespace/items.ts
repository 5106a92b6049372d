// What a cell is made of. Both repositories store exactly these fields.
import { isIP } from 'node:net';
import { inspect } from 'node:util';

import { z } from 'zod';

import { DafsError, printable } from '../../base/errors.js';
import { wholeNumber } from '../../base/options.js';
import { formatUrl, parseUrl } from '../../base/url.js';
import { isStoredPath } from './paths.js';

/** Of the file and of the LDAP schema. Raise it with any change that older code would misread. */
export const FORMAT_VERSION = 1;

const MAX_NAME_BYTES = 255;
export const MAX_COST = 1_000_000;
export const MAX_PERIOD_SECONDS = 366 * 86_400;

function textThat(isGood: (text: string) => boolean, expected: string): z.ZodType<string> {
  return z.string(expected).refine(isGood, expected);
}

function isName(text: string): boolean {
  const isPlain = text.isWellFormed() && printable(text) === text && text.trim() === text;
  const isPathPart = !text.includes('/') && !['', '.', '..'].includes(text);
  return isPlain && isPathPart && Buffer.byteLength(text) <= MAX_NAME_BYTES;
}

function isNetwork(text: string): boolean {
  const [, address = '', bits] = /^([^/%]+)\/(0|[1-9]\d*)$/.exec(text) ?? [];
  const version = isIP(address);
  return version !== 0 && Number(bits) <= (version === 4 ? 32 : 128);
}

/** The one way in which a cell writes the server of a URL. */
export function serverUrlOf(url: string): string {
  const { host, port, isSecure } = parseUrl(url);
  return formatUrl(host, port, isSecure);
}

function isServerUrl(text: string): boolean {
  try {
    return serverUrlOf(text) === text;
  } catch {
    return false; // The schema that calls this reports the text as invalid.
  }
}

const id = textThat(
  (text) => /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.test(text),
  'a UUID in lower case',
);
const name = textThat(
  isName,
  `a name of up to ${MAX_NAME_BYTES} bytes, without '/', control characters or spaces at its ends`,
);
const path = textThat(isStoredPath, "a path like '/a/b', with %25 for '%' and no '/' at its end");
const serverUrl = textThat(isServerUrl, "a server's URL with its port, like dafs://host:3237");
const network = textThat(isNetwork, 'a network like 10.1.0.0/16 or fd00::/64');

export const headSchema = z.strictObject({
  id,
  name,
  /** It grows with each change. */
  revision: wholeNumber(1, Number.MAX_SAFE_INTEGER),
});

export const ITEM_SCHEMAS = {
  /** Hosts that are near each other. */
  site: z.strictObject({
    name,
    networks: z.array(network, 'a list').transform((all) => [...new Set(all)].sort()),
  }),
  /** What it costs to go between two sites, either way. */
  link: z.strictObject({ from: name, to: name, cost: wholeNumber(0, MAX_COST) }),
  server: z.strictObject({ url: serverUrl, site: name.optional() }),
  /**
   * One with a `source` is a read-only replica of that. It is updated every `period` seconds, and
   * when asked for with its `request`.
   */
  fileset: z.strictObject({
    id,
    name,
    source: id.optional(),
    period: wholeNumber(1, MAX_PERIOD_SECONDS).optional(),
    request: id.optional(),
  }),
  location: z.strictObject({ id, fileset: id, server: serverUrl, path }),
  /** The location that a fileset is to have in place of its own. */
  move: z.strictObject({ id, fileset: id, server: serverUrl, path }),
  /** Shows `target` at `path` within `parent`; without one, within the cell's own directory. */
  junction: z.strictObject({ parent: id.optional(), path, target: id }),
};

export type Head = Readonly<z.output<typeof headSchema>>;
export type Kind = keyof typeof ITEM_SCHEMAS;
export type ItemOf<K extends Kind> = Readonly<{ kind: K } & z.output<(typeof ITEM_SCHEMAS)[K]>>;
export type Item = { [K in Kind]: ItemOf<K> }[Kind];
export type Server = ItemOf<'server'>;
export type Fileset = ItemOf<'fileset'>;
export type Location = ItemOf<'location'>;
export type Move = ItemOf<'move'>;
export type Junction = ItemOf<'junction'>;

export const KINDS = Object.keys(ITEM_SCHEMAS) as Kind[];

/** No two items of a cell have the same. */
export function keyOf(item: Item): string {
  switch (item.kind) {
    case 'site':
    case 'fileset':
      return `${item.kind}:${item.name}`;
    case 'link':
      return `link:${[item.from, item.to].sort().join('/')}`;
    case 'server':
      return `server:${item.url}`;
    case 'location':
      return `location:${item.id}`;
    case 'move':
      return `move:${item.fileset}`;
    case 'junction':
      return `junction:${item.parent ?? ''}${item.path}`;
  }
}

/** `title` says in the error whose fields these are. */
export function parseFields<Schema extends z.ZodObject>(
  schema: Schema,
  fields: unknown,
  title: string,
): z.output<Schema> {
  const parsed = schema.safeParse(fields, { reportInput: true });
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues as [z.core.$ZodIssue];
  const [field] = issue.path;
  const given = inspect(issue.input, { maxStringLength: 80, breakLength: Infinity });
  const known = Object.keys(schema.shape).join(', ');
  let problem = `${title} must be an object with ${known}`;
  if (issue.code === 'unrecognized_keys')
    problem = `${title} has ${inspect(issue.keys[0])}, which is none of ${known}`;
  else if (field !== undefined)
    problem = `'${String(field)}' of ${title} must be ${issue.message}. Received ${given}`;
  throw new DafsError('EINVAL', printable(problem));
}

/** With its fields in one order, and none that is undefined. */
export function parseItem<K extends Kind>(
  kind: K,
  fields: unknown,
  title = `a ${kind}`,
): ItemOf<K> {
  const parsed = Object.entries(parseFields(ITEM_SCHEMAS[kind], fields, title));
  return { kind, ...Object.fromEntries(parsed.filter(([, is]) => is !== undefined)) } as ItemOf<K>;
}

export function checkFormat(version: unknown): void {
  if (typeof version !== 'number' || !Number.isInteger(version) || version < 1)
    throw new DafsError(
      'EINVAL',
      "it names no format, so it is not a cell; 'format' must be a whole number",
    );
  if (version <= FORMAT_VERSION) return;
  const reason = `the cell has format ${version}, and this version reads up to ${FORMAT_VERSION}; run the newer dafs-native that wrote it`;
  throw new DafsError('ENOTSUP', reason);
}
