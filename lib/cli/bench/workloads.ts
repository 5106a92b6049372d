// The DAFS paper's two benchmarks, a blocking call and many in flight, through the public API.
import { randomBytes } from 'node:crypto';

import { type Client } from '../../client/client.js';
import { type DafsFile } from '../../client/file.js';
import { type IoRequest } from '../../client/io/io-request.js';
import { type Blocks, stamp, wrongData } from './blocks.js';
import { type Figures, measure, type Meter, type Work } from './meter.js';

export interface Workload {
  op: 'read' | 'write';
  blockBytes: number;
  inFlight: number;
}

export interface Timing {
  seconds: number;
  warmUpSeconds: number;
}

export interface Subject {
  client: Client;
  file: DafsFile;
  blocks: Blocks;
}

interface Readable {
  read(
    buffer: Buffer,
    offset: number,
    length: number,
    position: number,
  ): Promise<{ bytesRead: number }>;
}

export async function readOneAtATime(
  file: Readable,
  blocks: Blocks,
  buffer: Buffer,
  meter: Meter,
): Promise<void> {
  while (meter.running) {
    const position = blocks.randomPosition(buffer.length);
    const startedAt = meter.begin();
    const { bytesRead } = await file.read(buffer, 0, buffer.length, position);
    blocks.check(buffer, position, bytesRead);
    meter.finish(startedAt);
  }
}

/** Keeps one request in flight for each buffer. */
async function throughGroup(
  { client, file, blocks }: Subject,
  buffers: Buffer[],
  meter: Meter,
  nextWrite?: (buffer: Buffer) => number,
): Promise<void> {
  const group = client.createCompletionGroup<number>();
  const submit = (buffer: Buffer): IoRequest<number> => {
    const options = { group, tag: meter.begin() };
    return nextWrite
      ? file.submitWrite(buffer, nextWrite(buffer), options)
      : file.submitRead(buffer, blocks.randomPosition(buffer.length), options);
  };
  buffers.forEach(submit);
  while (group.pending > 0) {
    for (const { error, buffer, bytes, position, tag } of await group.wait()) {
      if (error) throw error;
      blocks.check(buffer, position, bytes);
      meter.finish(tag);
      if (meter.running) submit(buffer);
    }
  }
}

function reading(subject: Subject, buffers: Buffer[]): Work {
  const [only] = buffers;
  return only && buffers.length === 1
    ? (meter) => readOneAtATime(subject.file, subject.blocks, only, meter)
    : (meter) => throughGroup(subject, buffers, meter);
}

async function measureRounds(work: Work, timing: Timing, rounds: number): Promise<Figures[]> {
  const all = [await measure(timing.seconds, work, timing.warmUpSeconds)];
  while (all.length < rounds) all.push(await measure(timing.seconds, work, 0));
  return all;
}

/** The writes are unstable. Afterwards the file is synced, and the last of them is read back. */
async function measureWrites(
  subject: Subject,
  buffers: Buffer[],
  run: (work: Work) => Promise<Figures[]>,
): Promise<Figures[]> {
  const { file, blocks } = subject;
  const [first] = buffers as [Buffer];
  const contents = randomBytes(first.length);
  for (const buffer of buffers) contents.copy(buffer);
  let last = 0;
  const nextWrite = (buffer: Buffer): number => {
    last = blocks.randomPosition(buffer.length);
    stamp(buffer, last);
    return last;
  };
  const oneAtATime: Work = async (meter) => {
    while (meter.running) {
      const startedAt = meter.begin();
      await file.write(first, 0, first.length, nextWrite(first));
      meter.finish(startedAt);
    }
  };
  const figures = await run(
    buffers.length === 1 ? oneAtATime : (meter) => throughGroup(subject, buffers, meter, nextWrite),
  );
  await file.sync();
  await file.read(first.fill(0), 0, first.length, last);
  if (!first.equals(stamp(contents, last))) throw wrongData(last);
  return figures;
}

export async function measureWorkload(
  subject: Subject,
  { op, blockBytes, inFlight }: Workload,
  timing: Timing,
  rounds = 1,
): Promise<Figures[]> {
  const { client } = subject;
  const run = (work: Work): Promise<Figures[]> => measureRounds(work, timing, rounds);
  const buffers: Buffer[] = [];
  const freeAll = (): void => {
    for (const buffer of buffers) client.free(buffer);
  };
  try {
    while (buffers.length < inFlight) buffers.push(client.allocate(blockBytes));
  } catch (error) {
    freeAll();
    throw error;
  }
  const figures = await (op === 'write'
    ? measureWrites(subject, buffers, run)
    : run(reading(subject, buffers)));
  freeAll();
  return figures;
}
