// A call by path gives the result from before or after, also if the server restarts between any two
// of its requests, and if its path is given to another file while the server is down.
import * as fs from 'node:fs';

import t from 'tap';

import { serve } from 'dafs-native';

import { agent, mount, mountSuite, openDirectory } from '../mount/setting.js';
import { seededBytes, startClient, temporaryDirectory } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';

const [OLD, NEW, WRITTEN] = [1, 2, 3].map((seed) => seededBytes(20_000, seed));

/** Each runs in a directory with the file `f`, and a symbolic link `l` to that. */
const API_CALLS = {
  async readFile(client, directory) {
    const data = await client.readFile(`${directory}/l`);
    return data.equals(OLD) || data.equals(NEW);
  },
  async writeFile(client, directory, at) {
    await client.writeFile(`${directory}/f`, WRITTEN, { flush: true }).catch((error) => {
      // Writes that were not yet synced went with the old file, and that is always reported.
      if (error.code !== 'EIO') throw error;
    });
    return [WRITTEN, NEW].some((each) => fs.readFileSync(at('f')).equals(each));
  },
  async appendFile(client, directory, at) {
    await client.appendFile(`${directory}/f`, WRITTEN);
    return fs.statSync(at('f')).size <= 2 * OLD.length;
  },
  async copyFile(client, directory, at) {
    await client.copyFile(`${directory}/f`, `${directory}/copy`);
    return [OLD, NEW].some((each) => fs.readFileSync(at('copy')).equals(each));
  },
  async setXattr(client, directory) {
    await client.setXattr(`${directory}/l`, 'user.a', 'b');
    return true;
  },
  async link(client, directory, at) {
    await client.link(`${directory}/f`, `${directory}/second`);
    return fs.existsSync(at('second'));
  },
};

const MOUNT_CALLS = [
  "close(open('%/l', O_RDWR))",
  "chmod('%/l', 0o600)",
  "mkdir('%/made')",
  "rename('%/f', '%/moved')",
];

/** `sweep` takes a function that makes one call in a new directory, and says whether it went right. */
async function startSweeper(t) {
  const root = openDirectory(t);
  const options = { root, stateDir: temporaryDirectory(t), host: '127.0.0.1', port: 0 };
  let server = await serve(options);
  t.teardown(() => server.close());
  options.port = Number(new URL(server.url).port);
  const proxy = await startProxy(t, server.url);
  let directories = 0;

  const plant = (at, data) => {
    fs.writeFileSync(at('new'), data);
    fs.renameSync(at('new'), at('f'));
    fs.symlinkSync('f', at('new'));
    fs.renameSync(at('new'), at('l'));
  };
  const restart = async (at) => {
    proxy.setNewConnections('close');
    await server.close();
    plant(at, NEW);
    server = await serve(options);
    proxy.setNewConnections('pass');
  };
  const sweep = async (name, check) => {
    const outcomes = [];
    for (let passed = 0; ; passed++) {
      const directory = String(directories++);
      const at = (entry) => `${root}/${directory}/${entry}`;
      fs.mkdirSync(at(''));
      plant(at, OLD);
      let restarting;
      const link = proxy.links.at(-1);
      link.cutAfter('client', passed, () => (restarting = restart(at)));
      outcomes.push(await check(directory, at).catch((error) => error.message));
      link.cutAfter('client', Infinity);
      if (!restarting) break;
      await restarting;
    }
    t.ok(outcomes.length > 2, `${name} was interrupted at each of its requests`);
    t.strictSame(
      outcomes,
      outcomes.map(() => true),
      name,
    );
  };
  return { url: proxy.url, sweep };
}

await mountSuite(import.meta.filename, {}, async () => {
  await t.test('the API', async (t) => {
    const { url, sweep } = await startSweeper(t);
    const client = await startClient(t, url, { transport: 'tcp' });
    for (const [name, call] of Object.entries(API_CALLS)) {
      // The stat waits for the connection that the next call will use.
      await sweep(name, (directory, at) =>
        call(client, directory, at).finally(() => client.stat('/')),
      );
    }
  });

  await t.test('a mount', async (t) => {
    const { url, sweep } = await startSweeper(t);
    const call = await agent(t, (await mount(t, url, ['--transport', 'tcp'])).path);
    for (const code of MOUNT_CALLS) {
      await sweep(code, async (directory) => {
        const outcome = await call(code.replaceAll('%', directory));
        await call("statvfs('.')");
        return outcome ?? true;
      });
    }
  });
});
