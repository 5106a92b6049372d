// An empty project outside the checkout, as a new user has one.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';

import { PROJECT } from '../support/environment.js';
import { run, temporaryDirectory } from '../support/fixtures.js';

export const toolAt = (name) => String(execFileSync(`${PROJECT}scripts/tool`, [name])).trim();

/** Without what `npm test` has told its children about the checkout. */
const AFRESH = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^npm_(package|lifecycle|config_(local_prefix|prefix))|^INIT_CWD/.test(name))
    .map((name) => [name, undefined]),
);

/** Prints the transport and what it has read, or why a transport cannot be had. */
const JOB = `
  const server = await serve({ root: process.argv[2], port: 0, ...JSON.parse(process.argv[3]) });
  for (const transport of ['shm', 'tcp', 'rdma']) {
    try {
      const client = await connect(server.url, { transport });
      const file = await client.open(transport, 'w+');
      const lock = await file.lock();
      await file.write(Buffer.alloc(1 << 20, transport));
      const buffer = client.allocate(1 << 20);
      const { bytesRead } = await file.read(buffer, 0, buffer.length, 0);
      await lock.release();
      console.log(client.transport, bytesRead, buffer.equals(Buffer.alloc(1 << 20, transport)));
      await client.close();
    } catch (error) {
      console.log(error instanceof DafsError, error.message);
    }
  }
  await server.close();`;

export const JOB_DONE = 'shm 1048576 true\ntcp 1048576 true\ntrue ENOTSUP';

export function emptyProject(t) {
  const path = temporaryDirectory(t);
  const names = '{ connect, DafsError, serve }';
  writeFileSync(`${path}/package.json`, '{ "name": "user", "private": true }');
  writeFileSync(`${path}/job.mjs`, `import ${names} from 'dafs-native';${JOB}`);
  writeFileSync(
    `${path}/job.cjs`,
    `const ${names} = require('dafs-native');(async () => {${JOB}})();`,
  );
  writeFileSync(`${path}/consumer.mts`, readFileSync(`${PROJECT}types/api.ts`));
  writeFileSync(`${path}/consumer.cts`, readFileSync(`${PROJECT}types/api.ts`));
  const here = ([command, ...args], env) =>
    run(command, args, { cwd: path, env: { ...AFRESH, ...env } });
  return {
    path,
    run: here,
    npm: (args, env) => here(['npm', ...args, '--prefer-offline', '--no-audit', '--no-fund'], env),
    job: (node, script, options = {}) =>
      here([...node, script, temporaryDirectory(t), JSON.stringify(options)]),
    typeCheck() {
      const strict = [
        '--strict',
        '--exactOptionalPropertyTypes',
        '--noUncheckedIndexedAccess',
        '--skipDefaultLibCheck',
      ];
      const settings = [
        '--noEmit',
        '--module',
        'nodenext',
        '--target',
        'es2022',
        '--lib',
        'es2022',
      ];
      const types = ['--typeRoots', `${PROJECT}node_modules/@types`, '--types', 'node'];
      return here([
        `${PROJECT}node_modules/.bin/tsc`,
        ...strict,
        ...settings,
        ...types,
        'consumer.mts',
        'consumer.cts',
      ]);
    },
  };
}

/** A PATH with Node, npm and a shell, and so with no compiler. */
export function barePath(t) {
  const bin = `${temporaryDirectory(t)}/bin`;
  mkdirSync(bin);
  symlinkSync(process.execPath, `${bin}/node`);
  for (const name of ['npm', 'sh'])
    symlinkSync(
      realpathSync(String(execFileSync('sh', ['-c', `command -v ${name}`])).trim()),
      `${bin}/${name}`,
    );
  return bin;
}
