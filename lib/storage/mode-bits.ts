// The bits of a mode that node:fs has no constants for.
import { constants } from 'node:fs';

export const SET_GROUP_ID = 0o2000;
export const SET_USER_ID = 0o4000;
export const STICKY = 0o1000;

/** Without the group's right to execute, the set-group-id bit gives no privilege. */
export function runsAsGroup(mode: number): boolean {
  return (mode & SET_GROUP_ID) !== 0 && (mode & constants.S_IXGRP) !== 0;
}
