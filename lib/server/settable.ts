// The attributes that a client may set.
import { MAX_ID } from '../auth/account.js';
import {
  type AttributeBlock,
  type FileAttributes,
  fileAttributes,
} from '../protocol/attributes.js';
import { refuseUnless, Status } from '../protocol/status.js';
import { type SetTime, type Time, TimeSource } from '../protocol/types.js';
import { type AttributeChanges } from '../storage/store.js';

export const SETTABLE = [
  'mode',
  'size',
  'owner',
  'group',
  'setAccessTime',
  'setModifyTime',
] as const;

/** The draft lets these be written too, but no store keeps them. */
const NOT_KEPT = [
  'archive',
  'hidden',
  'system',
  'backupTime',
  'createTime',
  'metadataTime',
  'acl',
  'mimeType',
];

/** The one above means "leave it as it is" to chown(2). */

function idOf(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  refuseUnless(/^\d+$/.test(text) && Number(text) <= MAX_ID);
  return Number(text);
}

function timeOf(setting: SetTime | undefined): Time | 'now' | undefined {
  if (setting === undefined) return undefined;
  if (setting.how === TimeSource.SERVER) return 'now';
  refuseUnless(setting.how === TimeSource.CLIENT && setting.time.nanoseconds < 1e9);
  return setting.time;
}

/** Checks all of them before any is set. Throws a Refusal. */
export function changesOf({
  included,
  values,
}: AttributeBlock<FileAttributes>): AttributeChanges & { size: number | undefined } {
  refuseUnless(fileAttributes.knows(included), Status.NOTSUPP);
  for (const name of Object.keys(values)) {
    refuseUnless(!NOT_KEPT.includes(name), Status.NOTSUPP);
    refuseUnless(SETTABLE.some((settable) => settable === name));
  }
  refuseUnless((values.mode ?? 0) <= 0o7777);
  refuseUnless((values.size ?? 0) <= Number.MAX_SAFE_INTEGER, Status.FBIG);
  return {
    size: values.size === undefined ? undefined : Number(values.size),
    mode: values.mode,
    owner: idOf(values.owner),
    group: idOf(values.group),
    accessTime: timeOf(values.setAccessTime),
    modifyTime: timeOf(values.setModifyTime),
  };
}

export function changesAnything(changes: AttributeChanges): boolean {
  return Object.values(changes).some((value) => value !== undefined);
}
