import { MultiMap } from '../../base/multi-map.js';
import { Status } from '../../protocol/status.js';
import { type KnownClient } from '../clients/known-client.js';
import { type Open, type Share } from './opens.js';

/** The status with which one of two opens is refused because of the other, or OK. */
export function conflictOf(a: Share, b: Share): number {
  if ((a.access & b.deny) !== 0 || (a.deny & b.access) !== 0) return Status.SHARE_DENIED;
  return a.key !== undefined && b.key !== undefined && a.key !== b.key
    ? Status.KEY_MISMATCH
    : Status.OK;
}

/** Whether an open with this share keeps others from anything. */
export function isReservation({ deny, deniesDelete, key }: Share): boolean {
  return deny !== 0 || deniesDelete || key !== undefined;
}

function kindOf({ access, deny, key }: Share): string {
  return `${access} ${deny} ${key ?? ''}`;
}

/**
 * One file's opens, grouped by their shares. There are few kinds of share however many opens there
 * are, so a new open is compared with each kind and not with each open.
 */
export class ShareIndex {
  private readonly byKind = new MultiMap<string, Open>();
  private readonly reservations = new MultiMap<KnownClient, Open>();

  constructor(opens: Iterable<Open>) {
    for (const open of opens) this.add(open);
  }

  add(open: Open): void {
    this.byKind.add(kindOf(open.share), open);
    if (isReservation(open.share)) this.reservations.add(open.client, open);
  }

  /** Call it before the open's share changes. */
  delete(open: Open): void {
    this.byKind.delete(kindOf(open.share), open);
    this.reservations.delete(open.client, open);
  }

  isReservedBy(client: KnownClient): boolean {
    return this.reservations.has(client);
  }

  /** The opens that conflict with `share`. */
  *rivalsOf(share: Share): Generator<Open> {
    for (const opens of this.byKind.groups()) {
      const [first] = opens;
      if (first && conflictOf(first.share, share) !== Status.OK) yield* opens;
    }
  }
}
