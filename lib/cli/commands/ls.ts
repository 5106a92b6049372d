import { type Stats } from 'node:fs';

import { type Command } from 'commander';

import { type ByteString } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { ignoring } from '../../base/errors.js';
import { type Place } from '../files/place.js';
import { defineFileCommand, type Job } from '../job.js';
import { jsonOf, localTime, modeLetters } from '../output/attributes.js';
import { JsonArray } from '../output/json-array.js';
import { columns, humanSize, table } from '../output/layout.js';
import { showName } from '../output/names.js';

interface LsOptions {
  l?: boolean;
  n?: boolean;
  1?: boolean;
  t?: boolean;
  S?: boolean;
  U?: boolean;
  all?: boolean;
  almostAll?: boolean;
  directory?: boolean;
  humanReadable?: boolean;
  recursive?: boolean;
  reverse?: boolean;
  json?: boolean;
}

interface Row {
  place: Place;
  /** What it is sorted by. */
  name: ByteString;
  isOperand: boolean;
  isDirectory: boolean;
  stats?: Stats | undefined;
  target?: ByteString | undefined;
}

/** How many entries -U holds at a time. */
const PAGE_ENTRIES = 1024;
const LOOKUPS_AT_ONCE = 16;

function labelOf({ place, name, isOperand }: Row): string {
  return isOperand ? place.shown : showName(name);
}

function longCells(row: Row, stats: Stats, { humanReadable }: LsOptions): string[] {
  return [
    modeLetters(stats),
    ...[stats.nlink, stats.uid, stats.gid].map(String),
    humanReadable ? humanSize(stats.size) : String(stats.size),
    localTime(stats.mtimeMs),
    row.target === undefined ? labelOf(row) : `${labelOf(row)} -> ${showName(row.target)}`,
  ];
}

class Lister {
  private readonly json: JsonArray | undefined;
  private readonly isDetailed: boolean;
  private readonly needsStats: boolean;
  private hasPrinted = false;

  constructor(
    private readonly job: Job,
    private readonly options: LsOptions,
  ) {
    this.json = options.json ? new JsonArray(job.output) : undefined;
    this.isDetailed = Boolean(options.l ?? options.n ?? options.json);
    this.needsStats = this.isDetailed || Boolean(options.t ?? options.S);
  }

  async list(places: Place[]): Promise<void> {
    const { job, options } = this;
    const rows: Row[] = [];
    for (const place of places) await job.attempt(async () => rows.push(await this.operand(place)));
    const isOpened = (row: Row): boolean => row.isDirectory && !options.directory;
    await this.print(await this.arrange(rows.filter((row) => !isOpened(row))));
    for (const { place } of await this.arrange(rows.filter(isOpened))) {
      await this.listDirectory(place, places.length > 1 || Boolean(options.recursive));
    }
    await this.json?.end();
  }

  /** A link to a directory stands for the directory, unless the link's own details are asked for. */
  private async operand(place: Place): Promise<Row> {
    let stats = await place.lstat();
    if (stats.isSymbolicLink() && !this.isDetailed && !this.options.directory) {
      const behind = await place.follow();
      if (behind?.isDirectory()) stats = behind;
    }
    return {
      place,
      name: place.argument,
      isOperand: true,
      isDirectory: stats.isDirectory(),
      stats,
    };
  }

  private async listDirectory(directory: Place, hasHeading: boolean): Promise<void> {
    const { job, options } = this;
    const below: Place[] = [];
    await job.attempt(async () => {
      if (hasHeading && !this.json)
        await this.write(`${this.hasPrinted ? '\n' : ''}${directory.shown}:\n`);
      for await (const page of this.pagesOf(directory)) {
        const rows = await this.arrange(page);
        await this.print(rows);
        for (const { place, isDirectory } of options.recursive ? rows : []) {
          if (isDirectory && place.isEntry) below.push(place);
        }
      }
    });
    for (const place of below) await this.listDirectory(place, true);
  }

  private async *pagesOf(directory: Place): AsyncGenerator<Row[]> {
    const { all, almostAll, U: isUnsorted } = this.options;
    const rowOf = (name: ByteString, isDirectory: boolean, stats?: Stats): Row => ({
      place: directory.child(name),
      name,
      isOperand: false,
      isDirectory,
      stats,
    });
    let page = all && !this.json ? [rowOf('.', true), rowOf('..', true)] : [];
    for await (const { name, isDirectory, stats } of directory.entries(this.needsStats)) {
      if (all || almostAll || !name.startsWith('.')) page.push(rowOf(name, isDirectory, stats));
      if (isUnsorted && page.length >= PAGE_ENTRIES) {
        yield page;
        page = [];
      }
    }
    yield page;
  }

  /** Fetches what the listing did not bring, drops what has gone meanwhile, and sorts. */
  private async arrange(rows: Row[]): Promise<Row[]> {
    const { t: byTime, S: bySize, U: isUnsorted, reverse } = this.options;
    if (this.needsStats) {
      await concurrently(rows, LOOKUPS_AT_ONCE, async (row) => {
        await this.job.attempt(async () => {
          row.stats ??= await row.place.find();
          if (!this.isDetailed || !row.stats?.isSymbolicLink()) return;
          row.target = await row.place.readLink().catch(ignoring('ENOENT'));
        });
      });
    }
    const present = this.needsStats ? rows.filter(({ stats }) => stats) : rows;
    if (isUnsorted) return present;
    const rank = ({ stats }: Row): number =>
      (bySize ? stats?.size : byTime ? stats?.mtimeMs : 0) ?? 0;
    present.sort((a, b) => rank(b) - rank(a) || (a.name < b.name ? -1 : Number(a.name > b.name)));
    return reverse ? present.reverse() : present;
  }

  private print(rows: Row[]): Promise<void> {
    const { options } = this;
    if (this.json)
      return this.json.add(
        rows.flatMap(({ stats, ...row }) => (stats ? [jsonOf({ ...row, stats })] : [])),
      );
    if (this.isDetailed) {
      const cells = rows.flatMap((row) => (row.stats ? [longCells(row, row.stats, options)] : []));
      return this.write(table(cells, 'lrrrrll'));
    }
    const labels = rows.map(labelOf);
    if (process.stdout.isTTY && !options[1])
      return this.write(columns(labels, process.stdout.columns || 80));
    return this.write(labels.map((label) => `${label}\n`).join(''));
  }

  private write(text: string): Promise<void> {
    this.hasPrinted ||= text !== '';
    return this.job.output.write(text);
  }
}

export function addLsCommand(program: Command): void {
  defineFileCommand(
    program
      .command('ls')
      .summary('list directories')
      .description('List directories, sorted by name.')
      .argument('[paths...]', 'directories or files', ['.'])
      .helpOption('--help')
      .option('-l', 'with mode, links, owner, group, size and time')
      .option('-n', 'the same as -l: owners are always numbers')
      .option('-h, --human-readable', 'sizes such as 1.5K and 20M')
      .option('-a, --all', 'also names that start with a dot')
      .option('-A, --almost-all', "the same, without '.' and '..'")
      .option('-d, --directory', 'a directory itself, not what it holds')
      .option('-R, --recursive', 'also the directories below')
      .option('-t', 'newest first')
      .option('-S', 'largest first')
      .option('-r, --reverse', 'in the opposite order')
      .option('-U', 'unsorted, which needs little memory however large the directory')
      .option('-1', 'one name a line, on a terminal too')
      .option('--json', 'print a JSON array'),
    ['dafs ls -lh dafs://host/logs', 'dafs ls -R --json dafs://host'],
    (job, operands, options: LsOptions) =>
      new Lister(job, options).list(operands.map((operand) => job.place(operand))),
  );
}
