import { spawn } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { PROJECT } from '../support/environment.js';
import { finished, plainEnvironment, startPair, until } from '../support/fixtures.js';

const CANDIDATE = `${PROJECT}examples/leader-election/candidate.js`;

function startCandidate(t, url, name) {
  const child = spawn(process.execPath, [CANDIDATE, url, name], { env: plainEnvironment() });
  const candidate = { name, child, said: '', ended: finished(child) };
  child.stdout.on('data', (data) => (candidate.said += data));
  child.stderr.pipe(process.stderr);
  t.teardown(() => child.kill('SIGKILL'));
  return candidate;
}

t.test('the ledger has one writer at a time, whoever is killed or frozen', async (t) => {
  const { root, url, client } = await startPair(t, {}, { leaseMs: 1000 });
  const path = join(root, 'ledger');
  const lines = () => (existsSync(path) ? readFileSync(path, 'utf8').split('\n').slice(0, -1) : []);
  const untilWrittenBy = ({ name }) => {
    const before = lines().length;
    return until(() =>
      lines()
        .slice(before)
        .some((line) => line.endsWith(name)),
    );
  };

  const ann = startCandidate(t, url, 'ann');
  await untilWrittenBy(ann);
  const bob = startCandidate(t, url, 'bob');
  await until(() => bob.said.includes('waits'));

  ann.child.kill('SIGSTOP');
  await untilWrittenBy(bob);
  const [admitted, ...others] = await client.getFence('ledger');
  t.match(admitted, /^bob-/, 'the frozen leader is fenced off');
  t.same(others, []);
  ann.child.kill('SIGCONT');
  await until(() => ann.said.includes('ann was deposed\nann waits\n'));

  bob.child.kill('SIGKILL');
  await untilWrittenBy(ann);
  ann.child.kill('SIGKILL');
  for (const { ended } of [ann, bob]) t.match(await ended, { signal: 'SIGKILL', stderr: /^$/ });
  const numbers = lines().map((line) => parseInt(line));
  t.same(
    numbers,
    Array.from(numbers, (_, index) => index + 1),
  );
});
