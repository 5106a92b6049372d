// Items as LDAP entries, by schema/dafs.ldif.
import { createHash } from 'node:crypto';

import { type Entry } from 'ldapts';

import { DafsError } from '../../../base/errors.js';
import {
  type Item,
  ITEM_SCHEMAS,
  keyOf,
  type Kind,
  KINDS,
  parseItem,
} from '../../namespace/items.js';

export type Values = Record<string, string[]>;

/** slapd's mdb takes some 240 bytes in the first part of a DN. */
const MAX_ESCAPED_KEY = 200;

function capitalized(word: string): string {
  return `dafs${word.charAt(0).toUpperCase()}${word.slice(1)}`;
}

function fieldsOf(kind: Kind): string[] {
  return Object.keys(ITEM_SCHEMAS[kind].shape);
}

export function classOf(kind: Kind): string {
  return `${capitalized(kind)}Entry`;
}

/** RFC 4514, 2.4. It escapes more than it must, which is allowed. */
function escapeValue(text: string): string {
  return text.replace(/[^\w:/.-]/gu, (character) =>
    Buffer.from(character).toString('hex').replace(/../g, '\\$&'),
  );
}

function hashOf(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}

/** What names an item's entry: its key, or for a long one a hash. */
export function entryKeyOf(item: Item): string {
  const key = keyOf(item);
  return escapeValue(key).length > MAX_ESCAPED_KEY ? `long-${item.kind}:${hashOf(key)}` : key;
}

export function dnOf(entryKey: string, headDn: string): string {
  return `dafsKey=${escapeValue(entryKey)},${headDn}`;
}

export function valuesIn(entry: Entry, attribute: string): string[] {
  return [entry[attribute] ?? []].flat().map(String);
}

/** Every attribute that the item's entry can have, with no values where it has none. */
export function valuesOf(item: Item, isRemoved: boolean): Values {
  const fields: Partial<Record<string, string | number | string[]>> = isRemoved ? {} : item;
  const pairs = fieldsOf(item.kind).map((field): [string, string[]] => [
    capitalized(field),
    [fields[field] ?? []].flat().map(String),
  ]);
  return { ...Object.fromEntries(pairs), dafsRemoved: isRemoved ? ['TRUE'] : [] };
}

/** Undefined for an item that was removed. */
export function itemIn(entry: Entry): Item | undefined {
  if (valuesIn(entry, 'dafsRemoved').includes('TRUE')) return undefined;
  const classes = valuesIn(entry, 'objectClass').map((name) => name.toLowerCase());
  const kind = KINDS.find((each) => classes.includes(classOf(each).toLowerCase()));
  if (kind === undefined)
    throw new DafsError('EINVAL', 'an entry of the cell has an unknown class');
  const fields = fieldsOf(kind).map((field) => {
    const values = valuesIn(entry, capitalized(field));
    if (field === 'networks') return [field, values];
    const [value] = values;
    return [
      field,
      value !== undefined && ['cost', 'period'].includes(field) ? Number(value) : value,
    ];
  });
  return parseItem(kind, Object.fromEntries(fields), `'${entry.dn}'`) as Item;
}

const digests = new WeakMap<Item, bigint>();

/** It shows that a reader has all of one revision, in whatever order. It is no signature. */
export function digestOf(items: Iterable<Item>): string {
  let all = 0n;
  for (const item of items) {
    const digest = digests.get(item) ?? BigInt(`0x${hashOf(JSON.stringify(item))}`);
    digests.set(item, digest);
    all ^= digest;
  }
  return all.toString(16).padStart(64, '0');
}
