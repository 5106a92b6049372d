import { type Command } from 'commander';

import { toByteString } from '../../base/byte-string.js';
import { type LockInfo } from '../../client/locks/listing.js';
import { type Place } from '../files/place.js';
import { defineFileCommand, type Job, URL_NOTES } from '../job.js';
import { JsonArray } from '../output/json-array.js';
import { table } from '../output/layout.js';
import { showRange } from '../output/locks.js';
import { jsonFields, showText } from '../output/names.js';

interface Listed {
  place: Place;
  lock: LockInfo<Buffer>;
}

/** By path. The server gives a file's holders by position, and then its waiters in their turn. */
async function locksUnder(top: Place): Promise<Listed[]> {
  const locks = await top.ask((client, path) => client.listLocks(path, { encoding: 'buffer' }));
  return locks
    .map((lock) => ({ place: top.at(toByteString(lock.path)), lock }))
    .sort((a, b) => Number(a.place.path > b.place.path) - Number(a.place.path < b.place.path));
}

function rowOf({ place, lock }: Listed): string[] {
  const kinds = (['persistent', 'autorecover'] as const).filter((kind) => lock[kind]);
  const type = [lock.type, ...kinds].join(',');
  return [lock.state, type, showRange(lock), showText(lock.clientId), place.shown];
}

async function run(job: Job, operands: string[], options: { json?: boolean }): Promise<void> {
  let all: Listed[] = [];
  for (const top of operands.map((operand) => job.remotePlace(operand))) {
    await job.attempt(async () => (all = all.concat(await locksUnder(top))));
  }
  if (options.json) {
    const json = new JsonArray(job.output);
    await json.add(
      all.map(({ place, lock }) => ({ ...lock, ...jsonFields('path', place.argument) })),
    );
    await json.end();
  } else if (all.length > 0) {
    const heading = ['State', 'Type', 'Bytes', 'Client', 'Path'];
    await job.output.write(table([heading, ...all.map(rowOf)], 'lllll'));
  }
}

export function addLocksCommand(program: Command): void {
  defineFileCommand(
    program
      .command('locks')
      .summary('list locks')
      .description('List the locks that are held, waited for or broken.')
      .argument('<urls...>', 'a file, or a directory with all that is under it')
      .option('--json', 'print a JSON array'),
    ['dafs locks dafs://host'],
    run,
    URL_NOTES,
  );
}
