// Servers that are killed at each step of a move or an update.
import t from 'tap';

import { needs } from '../support/environment.js';
import { seededBytes, startClient, until } from '../support/fixtures.js';
import { describeTree, outcomeOf, provide, startMortalCell } from './cells.js';
import { startWriters } from './writers.js';

const [SENDER, RECEIVER] = [0, 1];

/** Arms a server, and starts it again once it has died. */
async function restartAfter(server, [module, ...place]) {
  await server.prepare();
  await server.dieAt(module, ...place);
  return { restarted: server.died().then(() => server.start()) };
}

const MOVE_STEPS = {
  'in the first pass': [RECEIVER, 'federation/copy/draft', 'Draft', 'apply', 'after', 1],
  'before the clients are cut off': [
    SENDER,
    'server/handover/packing',
    'Packing',
    'cutOff',
    'before',
  ],
  'before it has left': [SENDER, 'federation/moves/departure', 'Departure', 'leave', 'before'],
  'as soon as it has left': [SENDER, 'server/handover/packing', 'Packing', 'discard', 'before'],
  'before the new server takes over': [
    RECEIVER,
    'federation/moves/arrivals',
    'Arrivals',
    'activate',
    'before',
  ],
  'when it has taken over, and not said so': [
    RECEIVER,
    'federation/moves/arrivals',
    'Arrivals',
    'activate',
    'after',
  ],
};

await t.test(
  'a move that is cut short can be run again, and its writers lose nothing',
  async (t) => {
    const { cell, servers } = await startMortalCell(t, 2);
    await provide(cell, servers[0], 'data', { cold: seededBytes(1 << 21) });
    const writers = await startWriters(() =>
      startClient(t, `${servers[0].url}/acme/data`, { timeoutMs: 120_000 }),
    );
    const ends = [...servers];
    for (const [name, [victim, ...place]] of Object.entries(MOVE_STEPS)) {
      await writers.progress();
      const { restarted } = await restartAfter(ends[victim], place);
      const move = () => cell.migrate('data', ends[RECEIVER].at('data'));
      t.not(await outcomeOf(move()), 'ok', `killed ${name}`);
      await restarted;
      await writers.progress();
      await move();
      t.match((await cell.status()).filesets, [
        { locations: [{ url: ends[RECEIVER].at('data'), health: 'ok' }], movingTo: null },
      ]);
      ends.reverse();
    }
    await writers.progress();
    await writers.check(t, ends[0].path('data'));
  },
);

const UPDATE_STEPS = {
  'while files arrive': ['old', RECEIVER, 'federation/copy/draft', 'Draft', 'apply', 'after', 1],
  'while writers are held': ['old', SENDER, 'federation/copy/sources', 'Snapshot', 'take', 'after'],
  'before the swap': ['old', RECEIVER, 'federation/copy/folder', 'Folder', 'exchange', 'before'],
  'after the swap': ['new', RECEIVER, 'federation/copy/folder', 'Folder', 'exchange', 'after'],
  'before the old version is taken apart': [
    'new',
    RECEIVER,
    'federation/replicas/replica',
    'Replica',
    'prune',
    'before',
  ],
};

await t.test(
  'an update that is cut short leaves one version, whole',
  { skip: needs({ python3: '/usr/bin/python3' }) },
  async (t) => {
    const { cell, servers } = await startMortalCell(t, 2);
    const [source, holder] = servers;
    const fill = (seed) =>
      source.write({
        'data/a/big': seededBytes(1 << 21, seed),
        'data/version': String(seed),
        [`data/b/${seed}`]: '',
      });
    await provide(cell, source, 'data', { same: 'same' });
    fill(0);
    await cell.replicate('data', 'copy', [holder.at('copy')]);
    const client = await startClient(t, holder.at('copy'), { timeoutMs: 120_000 });
    let seed = 0;
    for (const [name, [expected, victim, ...place]] of Object.entries(UPDATE_STEPS)) {
      const versions = { old: describeTree(source.path('data')) };
      fill(++seed);
      versions.new = describeTree(source.path('data'));
      const { restarted } = await restartAfter(servers[victim], place);
      t.not(await outcomeOf(cell.update('copy')), 'ok', `killed ${name}`);
      await restarted;
      t.equal(
        await client.readFile('version', 'utf8'),
        String(expected === 'old' ? seed - 1 : seed),
      );
      await until(async () => (await client.stat('same')).nlink === 1);
      t.strictSame(describeTree(holder.path('copy')), versions[expected]);
      await cell.update('copy');
      t.strictSame(describeTree(holder.path('copy')), versions.new);
    }
  },
);
