// The environment can make these tests longer than CI has time for.
const { CRASH_KILLS, CRASH_CUTS, CRASH_SEED, CRASH_ALONE, CRASH_DISKS } = process.env;

export const KILLS = Number(CRASH_KILLS ?? 8);
export const CUTS = Number(CRASH_CUTS ?? 3);
export const SEED = CRASH_SEED ?? '1';
/** Each operation gets crashes of its own, so that no other's sync can help it. */
export const IS_ALONE = CRASH_ALONE === '1';
/** With 1, the state shares the export's disk. Its syncs then commit the export's directories too. */
export const DISKS = Number(CRASH_DISKS ?? 2);

const isSoak = CRASH_KILLS || CRASH_CUTS || CRASH_ALONE || process.env.MOUNT_STEPS;
export const TIME_LIMIT_MS = isSoak ? 24 * 3600_000 : 900_000;
