import { fstatSync, type Stats } from 'node:fs';

import { type Command } from 'commander';

import { doNothing } from '../../base/abort.js';
import { toBuffer } from '../../base/byte-string.js';
import { blaming, Failure } from '../failure.js';
import { looksTheSame } from '../files/identity.js';
import { type Place } from '../files/place.js';
import { openInput, readInOrder } from '../files/reading.js';
import { defineFileCommand, type Job } from '../job.js';

type Printer = (chunk: Buffer) => Promise<void>;

const STANDARD_INPUT = { shown: 'standard input' };

function numbering(print: Printer): Printer {
  let count = 0;
  let isInLine = false;
  const numbered = (line: string): string => {
    const lead = isInLine ? '' : `${String(++count).padStart(6)}\t`;
    isInLine = !line.endsWith('\n');
    return lead + line;
  };
  return (chunk) => print(toBuffer(chunk.toString('latin1').replace(/[^\n]*\n|[^\n]+/g, numbered)));
}

function checkReadable(subject: { shown: string }, stats: Stats): void {
  if (stats.isDirectory()) throw new Failure(subject, 'is a directory');
  // It would grow for as long as it was read.
  if (stats.isFile() && stats.size > 0 && looksTheSame(stats, fstatSync(1))) {
    throw new Failure(subject, 'is also the output');
  }
}

async function printFile(place: Place, print: Printer): Promise<void> {
  const input = await openInput(place);
  try {
    checkReadable(place, input.stats);
    await readInOrder(input, print);
  } finally {
    // The file was only read, so a failure to close it loses nothing.
    await input.handle.close().catch(doNothing);
  }
}

function printStandardInput(print: Printer): Promise<void> {
  return blaming(STANDARD_INPUT, async () => {
    checkReadable(STANDARD_INPUT, fstatSync(0));
    if (process.stdin.readableEnded) return;
    for await (const chunk of process.stdin) await print(chunk as Buffer);
  });
}

async function run(job: Job, operands: string[], options: { number?: boolean }): Promise<void> {
  const write: Printer = (chunk) => job.output.write(chunk);
  const print = options.number ? numbering(write) : write;
  const names = operands.length > 0 ? operands : ['-'];
  for (const place of names.map((name) => (name === '-' ? undefined : job.place(name)))) {
    await job.attempt(() => (place ? printFile(place, print) : printStandardInput(print)));
  }
}

export function addCatCommand(program: Command): void {
  defineFileCommand(
    program
      .command('cat')
      .summary('print files')
      .description('Print files, one after another.')
      .argument('[paths...]', "the files; '-', or none, is standard input")
      .option('-n, --number', 'number the lines'),
    ['dafs cat dafs://host/logs/today.log | head'],
    run,
  );
}
