import { setTimeout as sleep } from 'node:timers/promises';

import { doNothing } from '../../../base/abort.js';
import { DafsError } from '../../../base/errors.js';
import { Gate } from '../../../base/gate.js';
import { type Item } from '../../namespace/items.js';
import { type LdapOptions } from '../../../server/cell-options.js';
import { type Change, Namespace } from '../../namespace/namespace.js';
import { type Decision, isEmpty, type Repository } from '../repository.js';
import { CellTree, type StoredHead } from './cell-tree.js';
import { Connection, explain, hasResult, isRefusal, Result } from './connection.js';
import { digestOf, entryKeyOf } from './entries.js';
import { type Endpoint, type LdapSettings, parseLdapSettings } from './settings.js';

/** For a replica that has the head of a revision, and is yet to get its entries. */
const CATCH_UP_PAUSES_MS = [0, 100, 400];
const MAX_RETRY_PAUSE_MS = 50;

/** An outcome that no other server could better. */
class Final extends Error {}

interface Loaded {
  readonly head: StoredHead;
  readonly namespace: Namespace;
}

function namespaceOf({ id, name, revision }: StoredHead, items: Map<string, Item>): Namespace {
  return new Namespace({ id, name, revision }, items.values());
}

/**
 * A cell in LDAP. Reads stay with the server that answered last. Changes go to the first in the URL
 * that takes them, since two servers that both take changes do not make them take turns.
 */
export class LdapRepository implements Repository {
  private readonly settings: LdapSettings;
  private readonly turns = new Gate();
  private readonly connections = new Map<Endpoint, Connection>();
  private answeredLast: Endpoint | undefined;

  constructor(
    readonly address: string,
    options: LdapOptions,
    private known: Namespace | undefined,
  ) {
    this.settings = parseLdapSettings(address, options);
  }

  async create(name: string): Promise<Namespace> {
    const namespace = Namespace.empty(name);
    return this.onAnyOf(this.settings.endpoints, async (tree) => {
      // This read only finds a dead connection before the write would leave its outcome in doubt.
      // It normally fails with a DafsError, as there is no cell yet.
      await tree.readHead().catch((error: unknown) => {
        if (!(error instanceof DafsError)) throw error;
      });
      await tree.create(namespace).catch((error: unknown) => {
        throw error instanceof DafsError ? new Final('', { cause: error }) : doubtful(error);
      });
      return (this.known = namespace);
    });
  }

  read(): Promise<Namespace> {
    const rank = (endpoint: Endpoint): number => (endpoint === this.answeredLast ? 0 : 1);
    const endpoints = this.settings.endpoints.toSorted((a, b) => rank(a) - rank(b));
    return this.onAnyOf(endpoints, async (tree) => (await this.load(tree)).namespace);
  }

  update(decide: Decision): Promise<Namespace> {
    return this.change(this.load.bind(this), (current) => {
      const change = decide(current);
      return isEmpty(change) ? undefined : change;
    });
  }

  repair(): Promise<Namespace> {
    const loadAsItIs = async (tree: CellTree): Promise<Loaded> => {
      const head = await tree.readHead();
      const items = new Map<string, Item>();
      await tree.catchUp(items, 0, head);
      return { head, namespace: namespaceOf(head, items) };
    };
    return this.change(loadAsItIs, () => ({}));
  }

  close(): Promise<void> {
    return this.turns.alone(async () => {
      await Promise.all([...this.connections.keys()].map((endpoint) => this.hangUp(endpoint)));
    });
  }

  private change(
    load: (tree: CellTree) => Promise<Loaded>,
    decide: (current: Namespace) => Change | undefined,
  ): Promise<Namespace> {
    return this.onAnyOf(this.settings.endpoints, async (tree) => {
      for (let isFirst = true; ; isFirst = false) {
        if (!isFirst) await sleep(Math.random() * MAX_RETRY_PAUSE_MS);
        const { head, namespace } = await load(tree);
        let change: Change | undefined;
        let next: Namespace;
        try {
          change = decide(namespace);
          if (!change) return namespace;
          next = namespace.with(change);
        } catch (cause) {
          throw new Final('', { cause });
        }
        if (head.change) await tree.settle(head.revision, head.change);
        const isCommitted = await tree.commit(head, next, change).catch((error: unknown) => {
          throw doubtful(error);
        });
        if (!isCommitted) continue;
        // The committed head holds the whole change. Readers apply it from there, and the next
        // writer copies it to the entries if this fails.
        await tree.settle(next.head.revision, change).catch(doNothing);
        return (this.known = next);
      }
    });
  }

  private async load(tree: CellTree): Promise<Loaded> {
    const { known } = this;
    let head = await tree.readHead();
    if (known?.head.id === head.id && known.head.revision > head.revision)
      throw new DafsError('ESTALE', 'it has an older revision of the cell than was seen before');
    if (known?.head.revision === head.revision && digestOf(known.items()) === head.digest)
      return { head, namespace: known };
    const items = new Map([...(known?.items() ?? [])].map((item) => [entryKeyOf(item), item]));
    let since = known?.head.revision ?? 0;
    for (const pauses = [...CATCH_UP_PAUSES_MS]; ;) {
      await tree.catchUp(items, since, head);
      if (digestOf(items.values()) === head.digest)
        return { head, namespace: (this.known = namespaceOf(head, items)) };
      const before = head.revision;
      head = await tree.readHead();
      since = before;
      if (head.revision > before) continue;
      const pauseMs = pauses.shift();
      if (pauseMs === undefined) {
        const reason =
          "the cell's entries are not those of its last change: some are hidden from this bind, " +
          'are yet to be replicated, or were changed in another way; `dafs cell repair` accepts them';
        throw new DafsError('EBADMSG', reason);
      }
      await sleep(pauseMs);
      items.clear();
      since = 0;
    }
  }

  private onAnyOf<T>(endpoints: Endpoint[], work: (tree: CellTree) => Promise<T>): Promise<T> {
    return this.turns.alone(async () => {
      const failures: DafsError[] = [];
      for (const endpoint of endpoints) {
        try {
          const result = await this.on(endpoint, work);
          this.answeredLast = endpoint;
          return result;
        } catch (error) {
          if (error instanceof Final) throw error.cause;
          failures.push(explain(error));
        }
      }
      const [{ code, cause }] = failures as [DafsError];
      const reasons = failures.map(
        ({ reason }, index) => `${endpoints[index]?.url ?? ''}: ${reason}`,
      );
      throw new DafsError(code, reasons.join('; '), { cause, syscall: 'cell', path: this.address });
    });
  }

  /** A kept connection may have been closed meanwhile, which says nothing about the server. */
  private async on<T>(endpoint: Endpoint, work: (tree: CellTree) => Promise<T>): Promise<T> {
    const kept = this.connections.get(endpoint);
    const connection = kept ?? (await Connection.open(endpoint, this.settings));
    this.connections.set(endpoint, connection);
    try {
      return await work(new CellTree(connection.client, this.settings.baseDn));
    } catch (error) {
      if (error instanceof Final || error instanceof DafsError || isRefusal(error)) throw error;
      await this.hangUp(endpoint);
      if (!kept || explain(error).code === 'ETIMEDOUT') throw error;
      return this.on(endpoint, work);
    }
  }

  private async hangUp(endpoint: Endpoint): Promise<void> {
    const connection = this.connections.get(endpoint);
    this.connections.delete(endpoint);
    await connection?.close();
  }
}

/** For a request that makes a change. Unless it was refused, it must not be made again elsewhere. */
function doubtful(error: unknown): unknown {
  // OTHER is what lloadd answers when it has passed a request on, and then lost the server.
  if (isRefusal(error) && !hasResult(error, Result.OTHER)) return error;
  const reason = `the LDAP server may or may not have made the change: ${explain(error).reason}`;
  return new Final('', { cause: new DafsError('EINDOUBT', reason, { cause: error }) });
}
