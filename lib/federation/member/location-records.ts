import { type ByteString } from '../../base/byte-string.js';
import { type ServerContext } from '../../server/context.js';
import { placeOfRow } from '../../server/handover/leftovers.js';
import { type ExportState } from '../../server/state/export-state.js';
import { type LocationRecord } from '../../server/state/records.js';
import { type Place } from '../../storage/store.js';
import { storedPath } from '../namespace/paths.js';
import { type Member } from './member.js';
import { probe } from './probe.js';

/** What a server itself knows of its locations. Each record is in the journal of its export. */
export class LocationRecords {
  private readonly byPath = new Map<ByteString, { path: Place; record: LocationRecord }>();

  constructor(
    private readonly server: ServerContext,
    private readonly onChange: () => void,
  ) {
    for (const [root, { locations }] of server.state.byRoot) {
      for (const [key, record] of locations.rows) {
        const path = server.store.pathOf(root, placeOfRow(key));
        this.byPath.set(path.join('/'), { path, record });
      }
    }
  }

  all(): { path: Place; record: LocationRecord }[] {
    return [...this.byPath.values()];
  }

  at(path: Place): LocationRecord | undefined {
    return this.byPath.get(path.join('/'))?.record;
  }

  /** It is in force at once. It is not yet flushed. */
  set(path: Place, record: LocationRecord | undefined): void {
    const { locations } = this.stateAt(path);
    const key = this.server.store.placeAt(path).join('/');
    if (record) {
      this.byPath.set(path.join('/'), { path, record });
      locations.set(key, record);
    } else {
      this.byPath.delete(path.join('/'));
      locations.delete(key);
    }
    this.onChange();
  }

  async store(path: Place, record: LocationRecord | undefined): Promise<void> {
    this.set(path, record);
    await this.stateAt(path).flush();
  }

  stateAt(path: Place): ExportState {
    return this.server.state.of(this.server.store.exportAt(path)?.store.root ?? '');
  }
}

/**
 * The record of an old or unfinished copy stays for as long as that has files. After that it stays to
 * send clients on, unless its fileset has gone or the directory is wanted for another.
 */
export async function dropSpentRecords(member: Member): Promise<void> {
  const { namespace, records, url } = member;
  const all = records.all();
  const locations =
    all.length === 0 ? [] : namespace.all('location').filter(({ server }) => server === url);
  const filesets = new Map(locations.map(({ path, fileset }) => [path, fileset]));
  for (const { path, record } of all) {
    const isGone = !namespace.fileset(record.fileset);
    const isWanted = (filesets.get(storedPath(path)) ?? record.fileset) !== record.fileset;
    if (
      record.kind === 'replica' ||
      !(isGone || isWanted) ||
      (record.kind === 'left' && record.parcel)
    )
      continue;
    const found = record.kind === 'arrived' ? undefined : await probe(member, path);
    const isSpent = found?.kind !== 'full' || !found.leftBy;
    if (isSpent && records.at(path) === record) await records.store(path, undefined);
  }
}
