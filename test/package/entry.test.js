import { createRequire } from 'node:module';

import * as dafs from 'dafs-native';
import t from 'tap';

import { run, runModule } from '../support/fixtures.js';

t.test('the package exports its promises and nothing else', async (t) => {
  t.same(Object.keys(dafs), [
    'DafsError',
    'connect',
    'createCell',
    'openCell',
    'repairCell',
    'serve',
  ]);
  t.throws(() => createRequire(import.meta.url).resolve('dafs-native/dist/client/session.js'), {
    code: 'ERR_PACKAGE_PATH_NOT_EXPORTED',
  });
});

t.test('require() works', async (t) => {
  const result = await run(process.execPath, ['--print', "typeof require('dafs-native').connect"]);
  t.match(result, { stdout: 'function\n', stderr: /^$/ });
});

t.test('a missing addon gives an error that says how to build it', async (t) => {
  const source = `import { serve } from 'dafs-native';
    await serve({ root: '/', port: 0 }).catch(({ message }) => console.log(message));`;
  const { stdout } = await runModule(source, { env: { DAFS_ADDON: '/missing/dafs.node' } });
  t.match(stdout, /cannot load the native addon.*npm run build/);
});
