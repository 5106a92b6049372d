// What the kernel would let a user do to a file, for the store that has no kernel to ask.
import { constants } from 'node:fs';

import { type ByteString } from '../../base/byte-string.js';
import { refusal } from '../../protocol/status.js';
import { ObjectType } from '../../protocol/types.js';
import { runsAsGroup, SET_GROUP_ID, SET_USER_ID, STICKY } from '../mode-bits.js';
import { type AttributeChanges } from '../store.js';
import { type Inode, timeOf } from './inode.js';

export const { R_OK, W_OK, X_OK } = constants;

export class User {
  constructor(
    readonly id = process.geteuid?.() ?? 0,
    readonly group = process.getegid?.() ?? 0,
    private readonly groups: readonly number[] = process.getgroups?.() ?? [],
  ) {}

  access({ mode, owner, group, type }: Inode): number {
    if (this.id === 0)
      return R_OK | W_OK | (type === ObjectType.DIRECTORY || (mode & 0o111) !== 0 ? X_OK : 0);
    return (mode >> (this.id === owner ? 6 : this.isIn(group) ? 3 : 0)) & 7;
  }

  need(inode: Inode, wanted: number): void {
    if ((this.access(inode) & wanted) !== wanted) throw refusal('EACCES');
  }

  needToRemove(directory: Inode, inode: Inode): void {
    this.need(directory, W_OK | X_OK);
    if ((directory.mode & STICKY) !== 0 && !this.owns(directory)) this.needToOwn(inode);
  }

  /** As with fs.protected_hardlinks. */
  needToLink(inode: Inode): void {
    const { type, mode } = inode;
    const isPlain = type === ObjectType.REGULAR && (mode & SET_USER_ID) === 0 && !runsAsGroup(mode);
    if (!isPlain || (this.access(inode) & (R_OK | W_OK)) !== (R_OK | W_OK)) this.needToOwn(inode);
  }

  needForExtended(inode: Inode, name: ByteString, wanted: number): void {
    const denied = refusal(wanted === W_OK ? 'EPERM' : 'ENODATA');
    const [, namespace, rest] = /^(user|trusted|security)\.(.*)/s.exec(name) ?? [];
    if (namespace === 'user') {
      if (inode.type !== ObjectType.REGULAR && !inode.entries) throw denied;
      if (wanted === W_OK && inode.entries && (inode.mode & STICKY) !== 0) this.needToOwn(inode);
      this.need(inode, wanted);
    } else if (namespace === undefined) throw refusal('ENOTSUP');
    else if (this.id !== 0 && (namespace === 'trusted' || wanted === W_OK)) throw denied;
    if (rest === '') throw refusal('EINVAL');
  }

  change(inode: Inode, { mode, owner, group, accessTime, modifyTime }: AttributeChanges): void {
    if (mode !== undefined && inode.type === ObjectType.SYMLINK) throw refusal('ENOTSUP');
    const changesOwner = owner !== undefined || group !== undefined;
    const justTouches = accessTime === 'now' && modifyTime === 'now';
    if (mode !== undefined || changesOwner) this.needToOwn(inode);
    else if (justTouches && !this.owns(inode)) this.need(inode, W_OK);
    else if (accessTime ?? modifyTime) this.needToOwn(inode);
    const mayGive =
      (owner ?? inode.owner) === inode.owner &&
      (group === undefined || group === inode.group || this.isIn(group));
    if (!mayGive && this.id !== 0) throw refusal('EPERM');

    inode.touch();
    if (changesOwner && !inode.entries) this.dropSetId(inode);
    inode.owner = owner ?? inode.owner;
    inode.group = group ?? inode.group;
    if (mode !== undefined) inode.mode = this.speaksFor(inode.group) ? mode : mode & ~SET_GROUP_ID;
    if (accessTime) inode.accessTime = accessTime === 'now' ? timeOf(inode.change) : accessTime;
    if (modifyTime) inode.modifyTime = modifyTime === 'now' ? timeOf(inode.change) : modifyTime;
  }

  noteWrite(inode: Inode): void {
    inode.modify();
    if (this.id !== 0) this.dropSetId(inode);
  }

  /** The mode of a new file that gets its directory's group. */
  modeWithin(group: number, mode: number): number {
    return runsAsGroup(mode) && !this.speaksFor(group) ? mode & ~SET_GROUP_ID : mode;
  }

  private dropSetId(inode: Inode): void {
    const dropsGroup = runsAsGroup(inode.mode) || !this.speaksFor(inode.group);
    inode.mode &= ~(SET_USER_ID | (dropsGroup ? SET_GROUP_ID : 0));
  }

  private speaksFor(group: number): boolean {
    return this.id === 0 || this.isIn(group);
  }

  private isIn(group: number): boolean {
    return group === this.group || this.groups.includes(group);
  }

  private owns({ owner }: Inode): boolean {
    return this.id === 0 || this.id === owner;
  }

  private needToOwn(inode: Inode): void {
    if (!this.owns(inode)) throw refusal('EPERM');
  }
}
