import { fork } from 'node:child_process';
import { once } from 'node:events';

import { type Command, InvalidArgumentError, Option } from 'commander';

import { DafsError, printable } from '../../base/errors.js';
import { USUAL_FILE_BYTES } from '../bench/blocks.js';
import { figure, sizeName } from '../bench/meter.js';
import type { Greeting } from '../bench/scratch-server.js';
import { planSurvey, type Row, runSurvey } from '../bench/survey.js';
import { type Place } from '../files/place.js';
import { defineFileCommand, type Job, URL_NOTES } from '../job.js';
import { JsonArray } from '../output/json-array.js';
import { parseSize, secondsWithin } from '../values.js';

interface BenchOptions {
  /** In milliseconds. */
  seconds: number;
  size: number;
  json?: boolean;
}

const HEADING = ['', 'Block', 'In flight', 'Calls/s', 'MB/s', 'Median µs', 'p99 µs', 'CPU µs'];

function parseFileSize(text: string): number {
  const bytes = parseSize(text);
  if (bytes >= 2 ** 20) return bytes;
  throw new InvalidArgumentError('It must be at least 1M.');
}

/** The rows are printed as they come, so the columns have fixed widths. */
function lineOf([op = '', ...cells]: string[]): string {
  return `${op.padEnd(5)}${cells.map((cell) => ` ${cell.padStart(9)}`).join('')}\n`;
}

function textOf(row: Row): string {
  const work = [row.op, sizeName(row.blockBytes), String(row.inFlight)];
  if ('problem' in row) return lineOf([...work, `  not measured: ${printable(row.problem)}`]);
  const { perSecond, blockBytes, medianUs, p99Us, cpuUs } = row;
  const figures = [perSecond, (perSecond * blockBytes) / 1e6, medianUs, p99Us, cpuUs];
  return lineOf([...work, ...figures.map(figure)]);
}

function measureAt(job: Job, place: Place, { seconds, size, json }: BenchOptions): Promise<void> {
  return place.ask(async (client, path) => {
    const survey = await planSurvey(client, path, size);
    const { transport } = client;
    const { fileBytes } = survey.subject.blocks;
    const array = json ? new JsonArray(job.output) : undefined;
    const title = `${place.shown} over ${transport}, at random places of ${sizeName(fileBytes)}\n`;
    if (!array) await job.output.write(title + lineOf(HEADING));
    try {
      for await (const row of runSurvey(survey, seconds / 1000))
        await (array?.add([{ transport, fileBytes, ...row }]) ?? job.output.write(textOf(row)));
    } finally {
      await array?.end();
    }
    await survey.subject.file.close();
  });
}

async function run(job: Job, [url]: (string | undefined)[], options: BenchOptions): Promise<void> {
  if (url !== undefined) return measureAt(job, job.remotePlace(url), options);
  const server = fork(new URL('../bench/scratch-server.js', import.meta.url));
  const exited = once(server, 'exit');
  try {
    const [greeting] = (await Promise.race([
      once(server, 'message'),
      exited.then(() => [{ problem: 'it has ended' }]),
    ])) as [Greeting];
    if ('problem' in greeting)
      throw new DafsError('EIO', `cannot start a server: ${greeting.problem}`);
    await measureAt(job, job.remotePlace(greeting.url), options);
  } finally {
    await job.disconnect();
    if (server.connected) server.disconnect();
    await exited;
  }
}

export function addBenchCommand(program: Command): void {
  const seconds = new Option('--seconds <seconds>', 'the time for each row');
  const size = new Option('--size <size>', 'of the file that it makes');
  defineFileCommand(
    program
      .command('bench')
      .summary('measure reads and writes')
      .description(
        'Measure random reads and unstable writes, on a file without a name that is made in a ' +
          'directory of a server. A file that is named is only read. Without a URL, a server is ' +
          'started on the temporary directory.',
      )
      .argument('[url]', 'a directory or a file')
      .addOption(seconds.default(1500, '1.5').argParser(secondsWithin(10, 3600_000)))
      .addOption(size.default(USUAL_FILE_BYTES, '256M').argParser(parseFileSize))
      .option('--json', 'print a JSON array'),
    [
      'dafs bench',
      'dafs bench dafs://host/scratch',
      'dafs bench --transport tcp dafs://host/big.iso',
    ],
    run,
    URL_NOTES,
  );
}
