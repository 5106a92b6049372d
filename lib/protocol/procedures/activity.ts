// What a server is doing, for `dafs top`. An extension.
import {
  byteString,
  checksum,
  countedArray,
  type HeapValue,
  ref,
  safeU64,
  struct,
  u32,
  type ValueOf,
} from '../layout.js';
import { procedure } from '../procedure.js';
import { directBuffer } from '../types.js';

export const ACTIVITY_BYTES = 128 * 1024;

const text = ref(byteString);

/** `buckets` has a count for each of the `boundsNs`, and one for what took longer. */
const timing = struct({ procedure: u32, failures: safeU64, buckets: ref(countedArray(safeU64)) });

const client = struct({
  /** Tells it from others of its name. */
  number: safeU64,
  name: text,
  user: text,
  address: text,
  transport: text,
  ...{ requests: safeU64, bytesRead: safeU64, bytesWritten: safeU64 },
  ...{ opens: u32, locks: u32, waits: u32 },
});

const lockedFile = struct({ path: text, holder: text, held: u32, waiting: u32, broken: u32 });

const section = struct({
  /** Since the server started. */
  atMs: safeU64,
  /** The highest `number` of any client. */
  lastNumber: safeU64,
  ...{ bytesRead: safeU64, bytesWritten: safeU64 },
  ...{ sessions: u32, openFiles: u32, held: u32, waiting: u32, broken: u32 },
  boundsNs: ref(countedArray(safeU64)),
  timings: ref(countedArray(timing)),
  /** Those that were heard from last. */
  clients: ref(countedArray(client)),
  /** Those with broken locks, and then those with the most waiters. */
  files: ref(countedArray(lockedFile)),
});

export type Activity = ValueOf<typeof section>;

export const activity: HeapValue<Activity> = {
  read: (reader, at) => section.read(reader, at, at),
  write(writer, value) {
    const at = writer.allocate(section.size, 8);
    section.write(writer, at, at, value);
    return at;
  },
};

/** Puts an `activity` in the buffer. Counts only rise. The server times requests for the next `watchMs`. */
export const GET_ACTIVITY = procedure(
  1022,
  'special',
  struct({ buffer: directBuffer, watchMs: u32 }),
  struct({ checksum }),
);
