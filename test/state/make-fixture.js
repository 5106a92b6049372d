// Writes the state of a server in mid-work to a new directory, as a crash would leave it.
//
//   node test/state/make-fixture.js test/state/fixtures/format-N
//
// Run it once for each new format. A fixture that has been committed is never made again.
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { setImmediate as turn } from 'node:timers/promises';

import { connect, serve } from 'dafs-native';

const [target] = process.argv.slice(2);
if (!target || existsSync(target)) throw new Error('name a directory that does not exist');
const work = mkdtempSync(`${tmpdir()}/dafs-fixture-`);
const [root, stateDir] = [`${work}/root`, `${work}/state`];
mkdirSync(`${root}/d`, { recursive: true });
for (const name of ['d/fenced', 'broken', 'undone', 'log'])
  writeFileSync(`${root}/${name}`, 'before');

const server = await serve({ root, stateDir, port: 0 });
const join = (clientId, fenceId) => connect(server.url, { clientId, fenceId });
const [ann, bob] = [await join('ann', 'team'), await join('bob')];
await ann.fence('/', { allow: ['team', 'bob', 'zoë'], scope: 'filesystem' });
await ann.fence('d/fenced', { allow: ['team'] });
await (await bob.open('broken', 'r+')).lock({ position: 2, length: 3, persistent: true });
await (await join('bob')).close();
const undone = await ann.open('undone', { flags: 'r+', deny: 'write' });
await undone.lock({ autorecover: true });
await undone.write('during, and longer', 0);

// An intent is followed by its result only after some more turns of the event loop.
const append = (await ann.open('log', 'a')).append('unsettled');
while (!readFileSync(`${stateDir}/journal`, 'utf8').includes('"appended"')) await turn();
mkdirSync(target, { recursive: true });
for (const name of readdirSync(stateDir))
  writeFileSync(`${target}/${name}`, readFileSync(`${stateDir}/${name}`));

await append;
await ann.close();
await server.close();
rmSync(work, { recursive: true });
