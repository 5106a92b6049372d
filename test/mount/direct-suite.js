// The library on each transport. It runs again on rdma in the guest.
import { readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes } from '../support/fixtures.js';
import { agent, expectAll, PRELOADED, startMount } from './setting.js';

for (const transport of TRANSPORTS) {
  await t.test(`the library reads and writes over ${transport}`, async (t) => {
    const { root, path } = await startMount(t, ['--transport', transport]);
    const data = seededBytes(1_300_001);
    writeFileSync(`${root}/from`, data);
    const call = await agent(t, path, { env: PRELOADED });
    await expectAll(t, call, [
      "f = open('from', O_RDONLY); g = open('to', O_WRONLY | O_CREAT)",
      "low = lambda: [n for n in listdir('/proc/self/fd') if int(n) < 256]; before = low()",
      [
        '[write(g, read(f, n)) for n in (1, 8056, 8057, 2 << 20)]',
        [1, 8056, 8057, data.length - 16114],
      ],
      ["direct()['bytesRead'], direct()['bytesWritten']", [data.length, data.length]],
      ['low() == before', true],
      // A child makes its own connection, or uses the mount. Neither disturbs the parent's.
      "child = fork() or _exit(pread(f, 9, 5) != load('to')[5:14])",
      ['waitpid(child, 0)[1], len(pread(f, 7, 0))', [0, 7]],
      "closerange(g + 1, 4096); before = direct()['reads']",
      ["len(pread(f, 7, 0)), direct()['reads'] - before", [7, 1]],
    ]);
    t.ok(readFileSync(`${root}/to`).equals(data));
  });
}
