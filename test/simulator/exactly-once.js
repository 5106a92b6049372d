// Workloads on what must happen once, and stay. Each gives what a client does in one round, and
// what must be true at the end, after a last power cut.

export function appends(cluster) {
  const { disk, chance } = cluster;
  const log = disk.add('log');
  /** By record: its position if that is known, true if only that it was made, or undefined. */
  const results = new Map();
  const appendOne = async (client, file) => {
    // A long one goes through registered memory, and can be torn.
    const record = `<${String(results.size).padEnd(chance.oneIn(6) ? 9000 : 6, '.')}>`;
    results.set(record, undefined);
    const done = file
      ? (await file.append(record)).position
      : await client.appendFile('/log', record);
    results.set(record, done ?? true);
    cluster.count('appends');
  };
  return {
    round: ({ client, withFile, together }) =>
      chance.oneIn(3)
        ? appendOne(client)
        : withFile('/log', 'a', (file) =>
            together(1 + chance.below(3), () => appendOne(client, file)),
          ),
    audit() {
      const text = log.data.toString('latin1');
      cluster.check(/^(<\d+\.*>)*$/.test(text), 'the log holds only whole records');
      for (const [record, result] of results) {
        const at = text.indexOf(record);
        cluster.check(at === text.lastIndexOf(record), 'no append happens twice');
        cluster.check(
          result === undefined || (result === true ? at >= 0 : at === result),
          'an append is where it said',
        );
      }
    },
  };
}

/** Done twice, each of these fails; and not done, it makes the next fail. */
export function names(cluster) {
  const { disk } = cluster;
  const finished = [];
  let rounds = 0;
  return {
    async round({ client, withFile }) {
      const home = `/d${rounds++}`;
      await client.mkdir(home);
      await withFile(`${home}/made`, 'wx', () => {});
      await client.link(`${home}/made`, `${home}/linked`);
      await client.rename(`${home}/linked`, `${home}.moved`);
      await client.unlink(`${home}/made`);
      await client.rmdir(home);
      finished.push(home.slice(1));
      cluster.count('name changes');
    },
    audit() {
      const { entries } = disk.root;
      for (const name of finished)
        cluster.check(
          !entries.has(name) && entries.has(`${name}.moved`),
          'a change of names is stable',
        );
    },
  };
}

/** All clients try to create the same files. */
export function contests(cluster) {
  const entries = new Map();
  return {
    async round({ client, round }) {
      const name = `prize${round}`;
      if (!entries.has(name)) entries.set(name, []);
      const entry = { outcome: 'unknown' };
      entries.get(name).push(entry);
      try {
        await client.writeFile(`/${name}`, 'mine', { flag: 'wx', flush: true });
        entry.outcome = 'won';
        cluster.count('contests won');
      } catch (error) {
        if (error.code !== 'EEXIST') throw error;
        entry.outcome = 'lost';
      }
    },
    audit() {
      for (const [name, all] of entries) {
        const winners = all.filter(({ outcome }) => outcome === 'won').length;
        cluster.check(
          winners <= 1 && !all.every(({ outcome }) => outcome === 'lost'),
          'one creator wins',
        );
        cluster.check(
          winners === 0 || String(cluster.disk.root.entries.get(name)?.data) === 'mine',
          'a flushed file is stable',
        );
      }
    },
  };
}

export function unstableWrites(cluster) {
  const { disk, chance } = cluster;
  let rounds = 0;
  return {
    async round({ client, host, withFile }) {
      const name = `scratch${rounds++}`;
      const inode = disk.add(name, 'old contents');
      const buffer = client.allocate(4).fill('b');
      await withFile(`/${name}`, chance.pick(['r+', 'w']), async (file) => {
        await file.write('aaaa', 0);
        await file.submitWrite(buffer, 4, { latencyMs: chance.pick([0, 5]) }).wait();
        await host.sleep(chance.delay(5));
        await file.sync();
        cluster.check(
          String(inode.stableData).startsWith('aaaabbbb'),
          'sync() does not hide a loss',
        );
        cluster.count('syncs');
      });
    },
  };
}
