// What the servers of a cell, and its administrator, say to each other. A message is the length of
// its JSON in 32 bits, that JSON, and then any bytes.
import { z } from 'zod';

import { DafsError } from '../../base/errors.js';
import { type Parcel } from '../../server/state/records.js';
import { stepSchema } from '../copy/steps.js';

const id = z.string().max(64);
const path = z.string();
const count = z.int().min(0);
const nothing = z.object({});

/** These only report, or have a server do what the repository says. The cell's id is enough for them. */
export const VISITOR_CALLS = {
  refresh: z.object({ revision: count }),
  probe: z.object({ path }),
  status: nothing,
  load: nothing,
  vouch: z.object({ token: id, to: z.string() }),
  start: z.object({ fileset: id }),
  watch: z.object({ job: id }),
};

/** Only from the server that has the fileset, or the replica's source. */
const SERVER_CALLS = {
  begin: z.object({ fileset: id, location: id, revision: count, digest: z.string() }),
  sums: z.object({ copy: id, basis: z.union([path, count]) }),
  apply: z.object({ copy: id, steps: z.array(stepSchema) }),
  flush: z.object({ copy: id }),
  seal: z.object({ copy: id, atMs: count }),
  publish: z.object({ copy: id }),
  confirm: z.object({ copy: id, atMs: count }),
  activate: z.object({
    location: id,
    parcel: z.custom<Parcel>((value) => typeof value === 'object'),
  }),
};

export const CALLS = { ...VISITOR_CALLS, ...SERVER_CALLS };
export type CallName = keyof typeof CALLS;
export type InputOf<Name extends CallName> = z.output<(typeof CALLS)[Name]>;

export interface Probed {
  /** The server's own. */
  url: string;
  kind: 'empty' | 'full' | 'missing' | 'notDirectory' | 'noExport';
  /** It cannot be renamed: it is that of an export or a file system. */
  isRoot: boolean;
  isReadOnly: boolean;
  /** The fileset whose old or unfinished copy it is, or lies in. */
  leftBy: { fileset: string; isExactly: boolean } | null;
}

export interface LocationReport {
  fileset: string;
  path: string;
  state: 'here' | 'left' | 'arriving';
  /** Where it has gone. */
  to: { id: string; server: string; path: string } | null;
  /** The moment that a replica shows. */
  atMs: number | null;
  problem: string | null;
}

export interface CopyProgress {
  phase: 'scanning' | 'copying' | 'holding' | 'finishing';
  /** Of what has to be looked at or sent so far, at all locations together. */
  bytes: number;
  totalBytes: number;
  /** What has crossed the network, in both directions. */
  wireBytes: number;
}

export interface CopyOutcome {
  files: number;
  bytes: number;
  wireBytes: number;
  /** For how long writers were held back. */
  heldMs: number;
  /** How the files that changed during an update were kept for the last pass. */
  snapshot: 'reflink' | 'copy' | 'none';
}

export const NOTHING_DONE: CopyOutcome = {
  files: 0,
  bytes: 0,
  wireBytes: 0,
  heldMs: 0,
  snapshot: 'none',
};

export interface Failure {
  code: string;
  reason: string;
}

export interface JobReport {
  fileset: string;
  progress: CopyProgress;
  outcome: CopyOutcome | null;
  failure: Failure | null;
}

export interface Outputs {
  refresh: { problems: string[] };
  probe: Probed;
  status: {
    revision: number;
    load: number;
    problem: string | null;
    locations: LocationReport[];
    jobs: JobReport[];
  };
  load: number;
  vouch: boolean;
  start: { job: string };
  watch: JobReport;
  /** `present` has the path and the stamp of all that is there, unless that has the digest. */
  begin: { copy: string; present: [path: string, stamp: string][] | null };
  /** The bytes are the sums. */
  sums: { blockBytes: number; extents: [start: number, end: number][] } | null;
  apply: null;
  flush: null;
  seal: null;
  publish: null;
  confirm: null;
  activate: null;
}

export interface Message {
  head: unknown;
  body: Buffer;
}

export function encodeMessage(head: unknown, body: readonly Buffer[] = []): Buffer {
  const json = Buffer.from(JSON.stringify(head));
  const length = Buffer.alloc(4);
  length.writeUint32LE(json.length);
  return Buffer.concat([length, json, ...body]);
}

export function decodeMessage(bytes: Buffer): Message {
  try {
    const end = 4 + bytes.readUint32LE();
    return { head: JSON.parse(bytes.toString('utf8', 4, end)), body: bytes.subarray(end) };
  } catch {
    throw new DafsError('EPROTO', 'a message within the cell is malformed');
  }
}
