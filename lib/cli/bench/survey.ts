// What `dafs bench` measures, and on which file.
import { randomBytes } from 'node:crypto';
import { performance } from 'node:perf_hooks';

import { DafsError, hasCode } from '../../base/errors.js';
import { type Client } from '../../client/client.js';
import { Blocks, stamp } from './blocks.js';
import { type Figures, medianFigures } from './meter.js';
import { measureWorkload, type Subject, type Workload } from './workloads.js';

const KIB = 1024;
const MIB = 1024 * KIB;
const READ_BLOCKS = [4 * KIB, 16 * KIB, 64 * KIB, 256 * KIB, MIB];
const WRITE_BLOCKS = [4 * KIB, MIB];
const ROUNDS = 3;
/** Over a slow link the file is smaller than was asked for, so that the command still ends in time. */
const MAX_FILLING_MS = 8000;

/** `problem` says why it could not be measured. */
export type Row = Workload & (Figures | { problem: string });

export interface Survey {
  subject: Subject;
  workloads: Workload[];
}

function workloadsOf(op: Workload['op'], blocks: number[], fileBytes: number): Workload[] {
  return [1, 32].flatMap((inFlight) =>
    blocks
      .filter((bytes) => bytes <= fileBytes)
      .map((blockBytes) => ({ op, blockBytes, inFlight })),
  );
}

/** A file that is there is only read. */
async function onGivenFile(client: Client, path: Buffer): Promise<Survey> {
  const file = await client.open(path);
  const { size } = await file.stat();
  const workloads = workloadsOf('read', READ_BLOCKS, size);
  if (workloads.length === 0) throw new DafsError('EINVAL', 'the file must have at least 4 KiB');
  return { subject: { client, file, blocks: new Blocks(size, false) }, workloads };
}

function explainLackOfRoom(error: unknown): never {
  if (!hasCode(error, 'ENOSPC', 'EDQUOT', 'EFBIG')) throw error;
  const { code, reason } = error as DafsError;
  throw new DafsError(code, `${reason}; choose a smaller file with --size`);
}

/** The file has no name, so nothing is left of it, however the command ends. */
async function onOwnFile(client: Client, directory: Buffer, wantedBytes: number): Promise<Survey> {
  const file = await client.openUnlinked(directory, { mode: 0o600 }).catch((error: unknown) => {
    if (!hasCode(error, 'EROFS', 'EACCES', 'ENOTSUP')) throw error;
    const { code, reason } = error as DafsError;
    throw new DafsError(code, `cannot make a file to measure (${reason}); name one to read`);
  });
  const part = randomBytes(MIB);
  const deadline = performance.now() + MAX_FILLING_MS;
  let size = 0;
  for (; size + MIB <= wantedBytes && (size === 0 || performance.now() < deadline); size += MIB)
    await file.writeFile(stamp(part, size)).catch(explainLackOfRoom);
  await file.sync().catch(explainLackOfRoom);
  return {
    subject: { client, file, blocks: new Blocks(size) },
    workloads: [
      ...workloadsOf('read', READ_BLOCKS, size),
      ...workloadsOf('write', WRITE_BLOCKS, size),
    ],
  };
}

export async function planSurvey(client: Client, path: Buffer, bytes: number): Promise<Survey> {
  const isDirectory = (await client.stat(path)).isDirectory();
  return isDirectory ? onOwnFile(client, path, bytes) : onGivenFile(client, path);
}

/** `seconds` is shared among the rounds. Each new kind of work first gives V8 time to compile it. */
export async function* runSurvey(
  { subject, workloads }: Survey,
  seconds: number,
): AsyncGenerator<Row> {
  for (const workload of workloads) {
    const isNew = workload.blockBytes === READ_BLOCKS[0];
    const timing = { seconds: seconds / ROUNDS, warmUpSeconds: isNew ? seconds : seconds / 5 };
    try {
      const rounds = await measureWorkload(subject, workload, timing, ROUNDS);
      yield { ...workload, ...medianFigures(rounds) };
    } catch (error) {
      // 32 large buffers may be more than the memlock limit, or than the server maps.
      if (!(error instanceof DafsError && error.syscall === 'allocate' && error.code === 'ENOMEM'))
        throw error;
      yield { ...workload, problem: error.reason };
    }
  }
}
