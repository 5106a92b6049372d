// An export and its state share a disk that has no free block.
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { outcomeOf } from '../cluster/setting.js';
import { isolated } from '../crash/isolation.js';
import { MortalServer } from '../crash/mortal-server.js';
import {
  FILE_SYSTEM_PACKAGES,
  FILE_SYSTEMS,
  fillDisk,
  mountFileSystem,
} from '../support/file-systems.js';

/** Their intents take several times the journal's reserve, and removing them frees no block. */
const EMPTY_FILES = Array.from({ length: 2500 }, (_, at) => String(at).padEnd(200, '.'));

async function onFullDisk(t, type) {
  const disk = mountFileSystem(t, type);
  const root = `${disk}/root`;
  mkdirSync(root);
  for (const name of [...EMPTY_FILES, 'job']) writeFileSync(`${root}/${name}`, '');
  const server = new MortalServer(t, { root, stateDir: `${disk}/state`, logsOnlyFaults: true });
  await server.start();
  const client = await server.connect({ clientId: 'ann' });
  const file = await client.open('data', 'w+');
  await file.write('hello', 0);
  const lock = await file.lock();
  const fill = () => fillDisk(`${root}/big`);
  fill();
  t.equal(
    await outcomeOf(file.write(Buffer.alloc(2 ** 20), 0, 2 ** 20, 2 ** 20).then(() => file.sync())),
    'ENOSPC',
  );

  for (let at = 0; at < EMPTY_FILES.length; at += 100) {
    await Promise.all(EMPTY_FILES.slice(at, at + 100).map((name) => client.unlink(name)));
    if (at % 500 === 0) fill();
  }
  t.same(readdirSync(root).sort(), ['big', 'data', 'job'], 'removals never use up the reserve');

  fill();
  await server.stopAt({ ann: 'before the reply to REMOVE' });
  const removal = outcomeOf(client.unlink('job'));
  await server.died();
  await server.start({ onlyClient: 'rival' });
  t.notOk(existsSync(`${root}/job`));
  await (await server.connect({ clientId: 'rival' })).rename('data', 'job');
  await server.admitAll();
  t.equal(await removal, 'ok');
  t.equal(readFileSync(`${root}/job`, 'latin1').slice(0, 5), 'hello', 'the removal ran once');

  t.equal(await outcomeOf(file.sync()), 'ok', 'the restart has lost no write');
  t.equal(lock.signal.aborted, false, 'and no lock');
  await client.truncate('big', 0);
  t.equal(await outcomeOf(client.writeFile('new', 'room again', { flush: true })), 'ok');
}

await isolated(import.meta.filename, FILE_SYSTEM_PACKAGES, async () => {
  for (const type of FILE_SYSTEMS) await t.test(type, (t) => onFullDisk(t, type));
});
