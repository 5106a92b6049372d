import { z } from 'zod';

import { wholeNumber } from '../base/options.js';

/** A user, as the kernel knows one. */
export interface Account {
  uid: number;
  gid: number;
  /** Its supplementary groups. */
  groups?: readonly number[] | undefined;
}

/** The next is -1, which means no id. */
export const MAX_ID = 2 ** 32 - 2;
export const MAX_GROUPS = 1024;

export const systemId = wholeNumber(0, MAX_ID);

export const accountSchema = z.object({
  uid: systemId,
  gid: systemId,
  groups: z
    .array(systemId, 'an array of group ids')
    .max(MAX_GROUPS, `at most ${MAX_GROUPS} groups`)
    .optional(),
});
