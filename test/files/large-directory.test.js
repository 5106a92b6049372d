import { execFileSync } from 'node:child_process';
import { linkSync, mkdirSync, readFileSync, unlinkSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { needsRoot } from '../support/environment.js';
import { runModule, spawnServer, temporaryDirectory } from '../support/fixtures.js';

const ENTRIES = 1_000_000;
/** The names alone would take more than twice this. */
const HEAP_MB = 24;
const PAD = 'x'.repeat(40);

function peakMegabytes(pid) {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}

t.setTimeout(600_000);
await t.test(
  'a million entries list in bounded memory, each once, while others come and go',
  { skip: needsRoot() },
  async (t) => {
    const root = temporaryDirectory(t);
    // It makes and drops a million names in seconds.
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'nr_inodes=0', 'dafs-test', root]);
    t.teardown(() => execFileSync('umount', ['--lazy', root]));
    mkdirSync(`${root}/big`);
    writeFileSync(`${root}/file`, '');
    for (let index = 0; index < ENTRIES; index++)
      linkSync(`${root}/file`, `${root}/big/${index}${PAD}`);
    const { url, child } = await spawnServer(t, { root });
    const before = peakMegabytes(child.pid);

    let changes = 0;
    const churn = setInterval(() => {
      linkSync(`${root}/file`, `${root}/big/other-${changes}`);
      if (changes >= 50) unlinkSync(`${root}/big/other-${changes - 50}`);
      changes++;
    }, 1);
    const { stdout, stderr } = await runModule(
      `import { connect } from 'dafs-native';
    const client = await connect('${url}');
    const counts = new Uint8Array(${ENTRIES});
    for await (const { name } of await client.opendir('/big')) {
      if (!name.startsWith('other')) counts[parseInt(name, 10)]++;
    }
    console.log(counts.filter((count) => count === 1).length);`,
      { nodeOptions: [`--max-old-space-size=${HEAP_MB}`] },
    ).finally(() => clearInterval(churn));

    t.equal(stderr, '');
    t.equal(Number(stdout), ENTRIES);
    t.ok(changes > 100, `${changes} names were added meanwhile`);
    const grown = peakMegabytes(child.pid) - before;
    t.ok(grown < 80, `the server grew by ${Math.round(grown)} MB`);
  },
);
