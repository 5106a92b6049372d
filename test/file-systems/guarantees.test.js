// Runs the tests of the guarantees with their exports and state on each supported file system.
import t from 'tap';

import { isolated } from '../crash/isolation.js';
import { FILE_SYSTEM_PACKAGES, FILE_SYSTEMS, mountFileSystem } from '../support/file-systems.js';
import { runSuite } from '../support/fixtures.js';

/** These depend on the identity of files. With FILE_SYSTEM_SUITES=all, the others run too. */
const SUITES = ['cluster/fencing', 'cluster/restart', 'crash/steps'];
const OTHERS = ['durable-locks', 'exactly-once', 'locks', 'lost-locks', 'rollback-model', 'shares'];
if (process.env.FILE_SYSTEM_SUITES === 'all')
  SUITES.push(...OTHERS.map((name) => `cluster/${name}`), 'crash/random-kills');

await isolated(import.meta.filename, FILE_SYSTEM_PACKAGES, async () => {
  for (const type of FILE_SYSTEMS) {
    await t.test(type, async (t) => {
      const env = { TMPDIR: mountFileSystem(t, type, 2048), TAP_TIMEOUT: '900' };
      for (const name of SUITES)
        await runSuite(t, name, process.execPath, [`test/${name}.test.js`], env);
    });
  }
});
