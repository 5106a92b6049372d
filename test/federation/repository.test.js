// What both back ends promise.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { renameSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

import t from 'tap';

import { KnownCell } from '../../dist/federation/known-cell.js';
import * as changes from '../../dist/federation/namespace/changes.js';
import { temporaryDirectory, until } from '../support/fixtures.js';
import { needsSlapd, startSlapd, WRITER } from '../support/slapd.js';
import { adding, addingAll, contentsOf, namesIn, open, urlOf } from './setting.js';

const WRITER_PROCESS = fileURLToPath(new URL('writer-process.js', import.meta.url));

const BACK_ENDS = {
  file: async (t) => {
    const cell = `${temporaryDirectory(t)}/cell.json`;
    const [leave, comeBack] = [
      () => renameSync(cell, `${cell}~`),
      () => renameSync(`${cell}~`, cell),
    ];
    return { cell, leave, comeBack };
  },
  ldap: async (t) => {
    const { cell, kill, start } = await startSlapd(t);
    return { cell, ldap: { auth: WRITER }, leave: kill, comeBack: start };
  },
};

for (const [kind, prepare] of Object.entries(BACK_ENDS)) {
  const test = (name, body) =>
    t.test(`${name} (${kind})`, { skip: kind === 'ldap' && needsSlapd() }, async (t) => {
      const place = await prepare(t);
      const another = () => open(t, place.cell, place.ldap);
      await body(t, { ...place, another, repository: await another() });
    });

  await test('a cell is made once', async (t, { repository, another }) => {
    const missing = { code: 'ENOENT', message: 'dafs cell init' };
    await t.rejects(repository.read(), missing);
    await t.rejects(repository.update(adding('a')), missing);
    await t.rejects(repository.create('a/b'), { code: 'EINVAL' });
    const names = ['one', 'two', 'three'];
    const all = await Promise.allSettled(names.map(async (name) => (await another()).create(name)));
    t.same(all.map(({ reason }) => reason?.code ?? 'made').sort(), ['EEXIST', 'EEXIST', 'made']);
    t.same((await repository.read()).head, all.find(({ value }) => value).value.head);
  });

  await test('all that is stored comes back, whatever its names', async (t, place) => {
    const { repository, another } = place;
    const names = [
      ...['plain', 'Plain', 'two  spaces', 'two spaces', 'é', 'e\u0301', '😀', '\u200b', 'TRUE'],
      ...['a,cn=admin', '#a+b=c;<d>', '"q"\\', '\\2c', ',', '*)(objectClass=*', '%41', '__proto__'],
      ...['x'.repeat(255), ','.repeat(255), 'y'.repeat(192), '='.repeat(64)],
    ];
    const follower = await another();
    let last = await repository.create('Zoë, "Inc."');
    const change = async (decide) => {
      const next = await repository.update(decide);
      if (next.head.revision <= last.head.revision) t.fail('the revision has not grown');
      last = next;
    };
    const compare = async () => {
      t.strictSame(contentsOf(await follower.read()), contentsOf(last));
      t.strictSame(contentsOf(await (await another()).read()), contentsOf(last));
    };
    await compare();
    for (const [index, name] of names.entries()) {
      await change((now) => changes.addFileset(now, name, urlOf(`${index}`)));
      await change(() => changes.setSite(name, [`10.${index}.0.0/16`, `fd00:${index}::/64`]));
    }
    await change((now) => changes.setLink(now, names[9], names[10], 0));
    await change((now) => changes.addServer(now, 'dafs+tls://[::1]', names[11]));
    await change((now) => changes.addReplica(now, 'é', 'copy', ['dafs://a/%FF', 'dafs://b/c']));
    await change((now) => changes.attach(now, 'plain', '/\xff\n*,/ '));
    await change((now) => changes.attach(now, 'copy', `/\xff\n*,/ ${'/long'.repeat(800)}`));
    t.same(namesIn(last), [...names, 'copy'].sort());
    await compare();
    for (const name of names) await change((now) => changes.removeSite(now, name));
    await change((now) => changes.removeFileset(now, ','.repeat(255)));
    await compare();
    await change(() => changes.setSite(names[9], []));
    await compare();
  });

  await test('a change that is refused or empty leaves all as it was', async (t, {
    repository,
  }) => {
    await repository.create('cell');
    const before = await repository.update(addingAll(['a']));
    await t.rejects(repository.update(adding('a')), { code: 'EEXIST' });
    await t.rejects(
      repository.update((now) => changes.attach(now, 'a', '/a/a')),
      { code: 'ELOOP' },
    );
    await t.rejects(
      repository.update((now) => changes.detach(now, '/b')),
      { message: "ENOENT: no fileset is attached at '/b'" },
    );
    t.equal(await repository.update(() => ({})), before);
    t.equal(await repository.read(), before, 'the very same object');
    const repaired = await repository.repair();
    t.same(contentsOf(repaired).items, contentsOf(before).items);
    t.ok(repaired.head.revision > before.head.revision);
  });

  await test('of two changes that make a cycle, one fails', async (t, { repository, another }) => {
    await repository.create('cell');
    const other = await another();
    for (let round = 0; round < 10; round++) {
      const [a, b] = [`a${round}`, `b${round}`];
      await repository.update(addingAll([a, b]));
      const outcomes = await Promise.allSettled([
        repository.update((now) => changes.attach(now, a, `/${b}/in`)),
        other.update((now) => changes.attach(now, b, `/${a}/in`)),
      ]);
      t.same(outcomes.map(({ reason }) => reason?.code ?? 'made').sort(), ['ELOOP', 'made']);
    }
  });

  await test('writers that race and are killed lose nothing, and leave no halves', async (t, place) => {
    const { cell, ldap = {}, repository, another } = place;
    await repository.create('cell');
    const acknowledged = [];
    const write = async (prefix) => {
      const args = [WRITER_PROCESS, cell, JSON.stringify(ldap), prefix];
      const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
      const closed = once(child, 'close');
      for await (const name of createInterface(child.stdout)) {
        acknowledged.push(name);
        if (name === `${prefix}5`) setTimeout(() => child.kill('SIGKILL'), Math.random() * 30);
      }
      t.equal((await closed)[1], 'SIGKILL');
    };
    let isOver = false;
    const writing = Promise.all(
      ['a', 'b', 'c'].map((lane) => write(`${lane}-`).then(() => write(`${lane}+`))),
    ).finally(() => (isOver = true));
    const faults = [];
    for (let revision = 0; !isOver; await sleep(5)) {
      const due = [...acknowledged];
      const seen = await repository.read();
      const names = namesIn(seen);
      if (seen.head.revision < revision) faults.push('it went back');
      faults.push(...due.filter((name) => !names.includes(name)));
      faults.push(...names.filter((name) => seen.resolve([name]).fileset?.name !== name));
      ({ revision } = seen.head);
    }
    await writing;
    t.same(faults, []);
    const names = namesIn(await (await another()).update(adding('last')));
    t.same(
      acknowledged.filter((name) => !names.includes(name)),
      [],
    );
    t.ok(acknowledged.length >= 36);
  });

  await test('a cell of 1,500 items is read whole', async (t, { repository, another }) => {
    await repository.create('cell');
    const names = Array.from({ length: 500 }, (_, index) => `f${index}`);
    const made = await repository.update(addingAll(names));
    t.equal(JSON.stringify(namesIn(await (await another()).read())), JSON.stringify(namesIn(made)));
  });

  await test('a server keeps the last namespace while it is away', async (t, place) => {
    const { cell, ldap, repository, leave, comeBack } = place;
    const [seen, warnings] = [[], []];
    const copyPath = `${temporaryDirectory(t)}/copy`;
    const start = async () => {
      const known = await KnownCell.start({
        ...{ cell, ldap, copyPath, pollMs: 20 },
        onChange: (namespace) => seen.push(namesIn(namespace).join()),
        warn: (line) => warnings.push(line),
      });
      t.teardown(() => known.close());
      return known;
    };
    await t.rejects(start(), { code: 'ENOENT' });
    await repository.create('cell');
    const first = await start();
    await repository.update(adding('a'));
    t.same(namesIn(await first.refresh()), ['a']);
    await leave();
    await until(() => first.failure);
    await t.rejects(first.refresh());
    t.same(namesIn(first.namespace), ['a']);
    await first.close();

    const second = await start();
    t.same(namesIn(second.namespace), ['a'], 'also over a restart');
    t.match(warnings.at(-1), 'going on with the cell as it was last seen');
    await comeBack();
    await repository.update(adding('b'));
    await until(() => seen.at(-1) === 'a,b');
    t.match(warnings.at(-1), 'is back');
    await second.close();

    writeFileSync(copyPath, '{');
    t.same(namesIn((await start()).namespace), ['a', 'b']);
    t.match(warnings.at(-1), 'the saved copy of the cell is of no use');
  });
}
