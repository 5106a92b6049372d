// The entries of one cell on one server: a head, and under it an entry for each item.
//
// LDAP changes one entry at a time. So a change is committed by storing all of it in the head, in a
// request that fails unless the head still has the revision that the writer has seen. Then that
// writer, or else the next, copies it to the items' entries. Readers lay it over what they find.
import {
  AndFilter,
  Attribute,
  Change as Modification,
  type Client,
  type Entry,
  EqualityFilter,
  GreaterThanEqualsFilter,
} from 'ldapts';
import { z } from 'zod';

import { concurrently } from '../../../base/concurrently.js';
import { DafsError } from '../../../base/errors.js';
import {
  checkFormat,
  FORMAT_VERSION,
  type Head,
  headSchema,
  type Item,
  KINDS,
  parseFields,
  parseItem,
} from '../../namespace/items.js';
import { type Change, type Namespace } from '../../namespace/namespace.js';
import { cellExists, noCell } from '../repository.js';
import { hasResult, Result } from './connection.js';
import {
  classOf,
  digestOf,
  dnOf,
  entryKeyOf,
  itemIn,
  type Values,
  valuesIn,
  valuesOf,
} from './entries.js';

/** Below slapd's usual limit of 500. */
const PAGE_SIZE = 400;
const WRITES_AT_ONCE = 8;

export interface StoredHead extends Head {
  readonly digest: string;
  /** That of this revision, unless all of it is known to be in the entries. */
  readonly change: Change | undefined;
}

const storedItems = z.array(z.looseObject({ kind: z.enum(KINDS) })).default([]);
const storedChange = z.strictObject({ put: storedItems, remove: storedItems });

function parseChange(text: string): Change {
  let stored: z.output<typeof storedChange>;
  try {
    stored = storedChange.parse(JSON.parse(text));
  } catch (cause) {
    throw new DafsError('EINVAL', "the cell's dafsChange is damaged", { cause });
  }
  const parse = (all: typeof stored.put): Item[] =>
    all.map(({ kind, ...fields }) => parseItem(kind, fields) as Item);
  return { put: parse(stored.put), remove: parse(stored.remove) };
}

/** By the keys of their entries: each item, and whether it goes. */
export function stepsOf({ put = [], remove = [] }: Change): Map<string, [Item, boolean]> {
  const step = (item: Item, isRemoved: boolean): [string, [Item, boolean]] => [
    entryKeyOf(item),
    [item, isRemoved],
  ];
  return new Map([
    ...remove.map((item) => step(item, true)),
    ...put.map((item) => step(item, false)),
  ]);
}

export class CellTree {
  private readonly headDn: string;

  constructor(
    private readonly client: Client,
    baseDn: string,
  ) {
    this.headDn = `cn=dafs,${baseDn}`;
  }

  async create({ head }: Namespace): Promise<void> {
    const entry = {
      objectClass: 'dafsCell',
      cn: 'dafs',
      dafsFormat: `${FORMAT_VERSION}`,
      dafsId: head.id,
      dafsName: head.name,
      dafsRevision: `${head.revision}`,
      dafsDigest: digestOf([]),
    };
    await this.client.add(this.headDn, entry).catch((error: unknown) => {
      if (hasResult(error, Result.NO_SUCH_OBJECT))
        throw new DafsError('ENOENT', 'the entry that the URL names must exist first');
      throw hasResult(error, Result.EXISTS) ? cellExists() : error;
    });
  }

  async readHead(): Promise<StoredHead> {
    const entry = await this.find(this.headDn);
    if (!entry) {
      const { reason } = noCell();
      throw new DafsError('ENOENT', `${reason}, or bind as someone who may read it`);
    }
    const valueOf = (attribute: string): string | undefined => valuesIn(entry, attribute)[0];
    checkFormat(Number(valueOf('dafsFormat')));
    const [id, name, change] = ['dafsId', 'dafsName', 'dafsChange'].map(valueOf);
    const revision = Number(valueOf('dafsRevision'));
    return {
      ...parseFields(headSchema, { id, name, revision }, 'the cell'),
      digest: valueOf('dafsDigest') ?? '',
      change: change === undefined ? undefined : parseChange(change),
    };
  }

  /** Brings `items`, which are by the keys of their entries, from the revision `since` to `head`'s. */
  async catchUp(items: Map<string, Item>, since: number, head: StoredHead): Promise<void> {
    const filters = [
      new EqualityFilter({ attribute: 'objectClass', value: 'dafsItem' }),
      new GreaterThanEqualsFilter({ attribute: 'dafsRevision', value: `${since + 1}` }),
    ];
    const pages = this.client.searchPaginated(this.headDn, {
      scope: 'one',
      filter: new AndFilter({ filters }),
      paged: { pageSize: PAGE_SIZE },
      timeLimit: 0,
    });
    const note = (key: string, item: Item | undefined): unknown =>
      item ? items.set(key, item) : items.delete(key);
    for await (const { searchEntries } of pages)
      for (const entry of searchEntries) note(valuesIn(entry, 'dafsKey').join(), itemIn(entry));
    for (const [key, [item, isRemoved]] of stepsOf(head.change ?? {}))
      note(key, isRemoved ? undefined : item);
  }

  /** False if another change has come first. That of `from` must be settled. */
  commit(from: Head, next: Namespace, change: Change): Promise<boolean> {
    return this.replace(this.headDn, from.revision, next.head.revision, {
      dafsDigest: [digestOf(next.items())],
      dafsChange: [JSON.stringify(change)],
    });
  }

  /** Copies a change to the items' entries. Any number of writers may do so, however late. */
  async settle(revision: number, change: Change): Promise<void> {
    await concurrently(stepsOf(change), WRITES_AT_ONCE, async ([key, [item, isRemoved]]) => {
      while (!(await this.store(key, item, valuesOf(item, isRemoved), revision)));
    });
    await this.replace(this.headDn, revision, revision, { dafsChange: [] });
  }

  /**
   * False if it must be tried again. The entry of a removed item stays, so that readers hear of it,
   * and a late writer cannot bring it back.
   */
  private async store(key: string, item: Item, values: Values, revision: number): Promise<boolean> {
    const dn = dnOf(key, this.headDn);
    const given = Object.entries(values).filter(([, all]) => all.length > 0);
    const own = { objectClass: classOf(item.kind), dafsKey: key, dafsRevision: `${revision}` };
    try {
      await this.client.add(dn, { ...own, ...Object.fromEntries(given) });
      return true;
    } catch (error) {
      if (!hasResult(error, Result.EXISTS)) throw error;
    }
    const entry = await this.find(dn);
    if (!entry)
      throw new DafsError('EACCES', "the bind may add the cell's entries, but not read them");
    const found = Number(valuesIn(entry, 'dafsRevision')[0]);
    return found >= revision || this.replace(dn, found, revision, values);
  }

  private async find(dn: string): Promise<Entry | undefined> {
    try {
      return (await this.client.search(dn, { scope: 'base' })).searchEntries[0];
    } catch (error) {
      if (hasResult(error, Result.NO_SUCH_OBJECT)) return undefined;
      throw error;
    }
  }

  /** False, with nothing done, unless the entry has the revision `from`. */
  private async replace(dn: string, from: number, to: number, all: Values): Promise<boolean> {
    const step = (
      operation: 'add' | 'delete' | 'replace',
      type: string,
      values: string[],
    ): Modification =>
      new Modification({ operation, modification: new Attribute({ type, values }) });
    try {
      await this.client.modify(dn, [
        step('delete', 'dafsRevision', [`${from}`]),
        step('add', 'dafsRevision', [`${to}`]),
        ...Object.entries(all).map(([type, values]) => step('replace', type, values)),
      ]);
      return true;
    } catch (error) {
      if (hasResult(error, Result.NO_SUCH_ATTRIBUTE)) return false;
      throw error;
    }
  }
}
