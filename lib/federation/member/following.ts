// Finds here a file that a client has had open: at another location, or before a restart.
import { startsWith } from '../../base/names.js';
import { type FileVersion } from '../../protocol/procedures/cell.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { placeOfRow } from '../../server/handover/leftovers.js';
import { recall } from '../../server/procedures/recovery.js';
import { type Caller } from '../../server/request.js';
import { type LocationRecord } from '../../server/state/records.js';
import { type Place } from '../../storage/store.js';
import { WORK } from './layout.js';
import { type Member } from './member.js';

const indexes = new WeakMap<
  LocationRecord,
  Map<FileHandle, [present: FileHandle, place: string]>
>();

function cameAlong(
  record: LocationRecord | undefined,
  file: FileHandle,
): [FileHandle, string] | undefined {
  if (record?.kind !== 'arrived') return undefined;
  if (!indexes.has(record))
    indexes.set(record, new Map(record.handles.map(([former, ...rest]) => [former, rest])));
  return indexes.get(record)?.get(file);
}

export async function follow(
  member: Member,
  { session, store }: Caller,
  file: FileHandle,
  version: FileVersion,
  path: Place,
): Promise<FileHandle> {
  const { fileset } = session.client;
  refuseUnless(fileset !== undefined);
  const files = store.plain;
  if (files.isGuest(file)) return (await files.lookUp(file, [])).file;
  const home = member.layout.homeOf(fileset);
  refuseUnless(home !== undefined && !path.includes(WORK), Status.STALE);
  const [present, place] = cameAlong(home.record, file) ?? [];
  if (present !== undefined && place !== undefined) {
    await recall(files, present, placeOfRow(place));
    return present;
  }
  if (!home.isReplica && files.isExported(file) && !files.isAttribute(file)) {
    await recall(files, file, files.placeAt([...home.path, ...path]));
    // Not one of the copy that an earlier stay has left behind.
    const at = files.pathOf(file, files.placeOf(file));
    refuseUnless(
      startsWith(at, home.path) || member.layout.homeAround(at)?.state !== 'left',
      Status.STALE,
    );
    return file;
  }
  const same = await member.replicas.of(fileset)?.find(path.join('/'), version);
  if (same !== undefined) return same;
  // A directory has no contents that could be mixed up, and is known by its name.
  const found = await files.lookUp(await member.rootOf(fileset), path);
  refuseUnless(
    found.attributes.type === ObjectType.DIRECTORY && version.before === 0n,
    Status.STALE,
  );
  return found.file;
}
