// Calls by path go on while their fileset is updated, moved, detached and attached.
import { writeFileSync } from 'node:fs';

import t from 'tap';

import { provide, startCell } from '../federation/cells.js';
import { agent, mount, mountSuite, openDirectory } from '../mount/setting.js';

const ROUNDS = Number(process.env.RACE_ROUNDS ?? 3);

const loopUntil = (stop, calls) => `
seen = set()
while not path.exists('${stop}'):
    for call in [${calls.map((call) => `lambda: ${call}`)}]:
        try: call(); seen.add('ok')
        except OSError as error: seen.add(errno.errorcode[error.errno])`;

/** Runs `change` while a mount and a client make calls below `top`. Gives their outcomes. */
async function outcomesDuring(t, { servers, connect }, top, change, { writes = false } = {}) {
  const stop = `${openDirectory(t)}/stop`;
  const call = await agent(t, (await mount(t, servers[2].url)).path);
  const client = await connect(servers[2]);
  const [file, made] = [`${top}/d/f`, `${top}/d/made`];
  const mounted = call(
    loopUntil(stop, [
      `close(open('${file}', O_RDONLY))`,
      `stat('${file}')`,
      `listxattr('${file}')`,
      ...(writes ? [`(mkdir('${made}'), rmdir('${made}'))`] : []),
    ]),
  );
  const calls = [
    () => client.readFile(file),
    () => client.readdir(`${top}/d`),
    () => client.listXattr(file),
    ...(writes ? [() => client.mkdir(`${made}2`).then(() => client.rmdir(`${made}2`))] : []),
  ];
  const seen = new Set();
  let isDone = false;
  const changing = (async () => {
    for (let round = 0; round < ROUNDS; round++) await change(round);
  })().finally(() => (isDone = true));
  while (!isDone)
    for (const each of calls)
      seen.add(
        await each().then(
          () => 'ok',
          ({ code }) => code,
        ),
      );
  writeFileSync(stop, '');
  await Promise.all([changing, mounted]);
  return { api: [...seen].sort(), mount: await call('sorted(seen)') };
}

await mountSuite(import.meta.filename, {}, async () => {
  const site = await startCell(t, 3);
  const { cell, servers } = site;
  const ALWAYS = { api: ['ok'], mount: ['ok'] };

  await t.test('a replica is updated', async (t) => {
    await provide(cell, servers[0], 'source', { 'd/f': 'first' });
    await cell.replicate('source', 'copy', [servers[1].at('copy')]);
    await cell.attach('copy', 'copy');
    const update = (round) => {
      servers[0].write({ 'source/d/f': 'x'.repeat(20_000 + round) });
      return cell.update('copy');
    };
    t.strictSame(await outcomesDuring(t, site, 'acme/copy', update), ALWAYS);
  });

  await t.test('a fileset is moved', async (t) => {
    await provide(cell, servers[0], 'moving', { 'd/f': 'data' });
    const move = (round) => cell.migrate('moving', servers[(round + 1) % 2].at(`moved${round}`));
    t.strictSame(await outcomesDuring(t, site, 'acme/moving', move, { writes: true }), ALWAYS);
  });

  await t.test('a fileset is removed, and another takes its path', async (t) => {
    await provide(cell, servers[0], 'brief0', { 'd/f': 'data' }, 'brief');
    const replace = async (round) => {
      await cell.detach('brief');
      await cell.remove(`brief${round}`);
      await provide(cell, servers[round % 2], `brief${round + 1}`, { 'd/f': 'data' }, 'brief');
    };
    const { api, mount } = await outcomesDuring(t, site, 'acme/brief', replace);
    t.strictSame(new Set([...api, ...mount, 'ENOENT']), new Set(['ok', 'ENOENT']));
  });
});
