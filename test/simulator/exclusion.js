// Workloads on who may write when. They watch each write at the moment that it lands on the disk.

const SLOT_BYTES = 8;

function textOf(number) {
  return String(number).padStart(SLOT_BYTES);
}

async function readText({ client }, file, position, length) {
  const buffer = client.allocate(length);
  const { bytesRead } = await file.read(buffer, 0, length, position);
  return buffer.toString('latin1', 0, bytesRead);
}

/** A holder reads a slot, and then writes its own number there. Nobody may get in between. */
function slotsOf(cluster, name) {
  const { disk, chance } = cluster;
  const inode = disk.add(name, textOf(0).repeat(2));
  const tenures = new Map();
  const latest = new Map();
  inode.onWrite = (position, bytes) => {
    const tenure = tenures.get(String(bytes));
    const before = inode.data.toString('latin1', position, position + SLOT_BYTES);
    // A power cut can take back what the holder has read.
    const isAlone = tenure.hasWritten
      ? latest.get(position) === tenure
      : before === tenure.saw || disk.powerCuts > tenure.powerCuts;
    cluster.check(isAlone, `two holders of ${name} never overlap`);
    tenure.hasWritten = true;
    latest.set(position, tenure);
  };
  return async (member, file, position) => {
    const text = textOf(tenures.size + 1);
    const tenure = { powerCuts: disk.powerCuts };
    tenures.set(text, tenure);
    tenure.saw = await readText(member, file, position, SLOT_BYTES);
    await file.write(text, position);
    await member.host.sleep(chance.delay(3));
    if (chance.oneIn(2)) await file.write(text, position);
    else file.submitWrite(Buffer.from(text), position, { latencyMs: 50 }); // the release waits for it
    cluster.count(`tenures of ${name}`);
  };
}

export function locks(cluster) {
  const { chance, disk } = cluster;
  const update = slotsOf(cluster, 'locks');
  const readTwice = async (member, file, position, lock) => {
    const { powerCuts } = disk;
    const first = await readText(member, file, position, SLOT_BYTES);
    await member.host.sleep(chance.delay(3));
    const second = await readText(member, file, position, SLOT_BYTES);
    cluster.check(
      first === second || lock.signal.aborted || disk.powerCuts > powerCuts,
      'a read lock keeps writers out',
    );
  };
  return {
    round: (member) =>
      member.withFile('/locks', 'r+', async (file) => {
        const position = chance.below(2) * SLOT_BYTES;
        const range = chance.oneIn(2) ? { position, length: SLOT_BYTES } : {};
        const type = chance.oneIn(4) ? 'read' : 'write';
        const impatience = new AbortController();
        if (chance.oneIn(4)) member.host.after(chance.delay(10), () => impatience.abort());
        const asked = file.lock({
          ...range,
          type,
          wait: !chance.oneIn(5),
          signal: impatience.signal,
        });
        let lock = await asked.catch(member.unless('EAGAIN', 'ABORT_ERR'));
        if (!lock) return;
        if (type === 'write') await update(member, file, position);
        const downgrades = type === 'write' && chance.oneIn(3);
        if (downgrades) lock = await file.lock({ ...range, type: 'read' });
        if (downgrades || type === 'read') await readTwice(member, file, position, lock);
        if (!chance.oneIn(4)) await lock.release();
      }),
  };
}

/** A holder asks for more, and gets it, is refused or gives up. What it had must stay its own. */
export function lockChanges(cluster) {
  const { chance } = cluster;
  const update = slotsOf(cluster, 'lockChanges');
  return {
    round: (member) =>
      member.withFile('/lockChanges', 'r+', async (file) => {
        const position = chance.below(2) * SLOT_BYTES;
        const slot = { position, length: SLOT_BYTES };
        const tryFor = (options) => file.lock(options).catch(member.unless('EAGAIN', 'ABORT_ERR'));
        const upgrades = chance.oneIn(3);
        if (upgrades) await file.lock({ ...slot, type: 'read', wait: true });
        const impatience = new AbortController();
        member.host.after(chance.delay(3), () => impatience.abort());
        const type = chance.pick(['read', 'write']);
        const both = await Promise.allSettled([
          tryFor(slot),
          tryFor({ type, signal: impatience.signal }),
        ]);
        for (const { reason } of both) if (reason) throw reason;
        const [first, second] = both.map(({ value }) => value);
        if (second ? type === 'write' : first) await update(member, file, position);
      }),
  };
}

export function reservations(cluster) {
  const update = slotsOf(cluster, 'reservations');
  return {
    round: (member) =>
      member
        .withFile('/reservations', { flags: 'r+', deny: 'write' }, (file) =>
          update(member, file, 0),
        )
        .catch(member.unless('EBUSY', 'ESTALE')),
  };
}

/** A transaction adds its number at the end of the file, and then counts it at the start. */
export function autorecovery(cluster) {
  const { disk, chance } = cluster;
  const inode = disk.add('ledger', textOf(0));
  const outcomes = new Map();
  const checkWhole = (text) => {
    const [count, ...entries] = text.match(/.{1,8}/gs);
    cluster.check(Number(count) === entries.length, 'no half of a transaction is seen');
    cluster.check(
      entries.every((entry) => outcomes.get(entry) !== 'undone'),
      'a rollback holds',
    );
    return entries;
  };
  return {
    round: (member) =>
      member.withFile('/ledger', 'r+', async (file) => {
        const lock = await file.lock({ autorecover: true, wait: true });
        const entry = textOf(outcomes.size + 1);
        outcomes.set(entry, 'undone');
        try {
          const text = await readText(member, file, 0, 4096);
          if (!lock.signal.aborted) checkWhole(text);
          await (chance.oneIn(2) ? file.append(entry) : file.write(entry, text.length));
          await file.write(textOf(text.length / SLOT_BYTES), 0);
          if (chance.oneIn(3)) return cluster.count('rollbacks');
          outcomes.set(entry, 'unknown');
          await (chance.oneIn(3) ? file.close() : lock.release());
          outcomes.set(entry, 'done');
          cluster.count('transactions');
        } catch (error) {
          if (error.code === 'ELOCKLOST') outcomes.set(entry, 'undone');
          throw error;
        } finally {
          if (outcomes.get(entry) === 'undone')
            await lock.rollback().catch(member.unless('EINVAL', 'EBADF'));
        }
      }),
    audit() {
      const entries = checkWhole(String(inode.data));
      for (const [entry, outcome] of outcomes)
        cluster.check(
          outcome !== 'done' || entries.includes(entry),
          'a released transaction is stable',
        );
    },
  };
}

/** A holder spoils the file and mends it. Whoever finds it spoilt must have been warned. */
export function persistence(cluster) {
  cluster.disk.add('state', 'sound');
  return {
    round: (member) =>
      member.withFile('/state', 'r+', async (file) => {
        let lock = await file
          .lock({ persistent: true, wait: true })
          .catch(member.unless('ELOCKBROKEN'));
        try {
          if (lock) {
            const text = await readText(member, file, 0, 5);
            cluster.check(
              text === 'sound' || lock.signal.aborted,
              'a holder that dies leaves its lock broken',
            );
            await file.write('spoil', 0);
          } else {
            lock = await file.lock({ repair: true, wait: true });
            cluster.count('repairs');
          }
          await member.host.sleep(cluster.chance.delay(3));
          await file.write('sound', 0);
        } catch (error) {
          cluster.check(!lock || lock.signal.aborted, 'a write fails only with its lock');
          throw error;
        }
        await lock.release();
      }),
  };
}

/** The first member is the manager. Each write says whose it is. */
export function fencing(cluster, ids) {
  const { disk, chance } = cluster;
  const fencedOff = new Set();
  disk.add('fenced').onWrite = (_, bytes) => {
    for (const id of String(bytes))
      cluster.check(!fencedOff.has(id), 'no write lands after fence() has returned');
  };
  const manage = async ({ client, host }) => {
    const victim = chance.pick(ids.slice(1));
    await host.sleep(chance.delay(4));
    fencedOff.clear();
    await client.fence('/fenced', { allow: ids.filter((id) => id !== victim), deny: [victim] });
    fencedOff.add(victim);
    cluster.count('fences');
    await host.sleep(chance.delay(10));
  };
  const ways = [
    (file, id) => file.write(id, 0),
    (file, id) => file.append(id),
    (file, id) => file.submitWrite(Buffer.from(id), 0, { latencyMs: chance.pick([0, 8]) }).wait(),
  ];
  const write = ({ id, withFile, together, unless }) =>
    withFile('/fenced', 'r+', (file) =>
      together(2, async () => {
        for (let writes = 0; writes < 3; writes++) await chance.pick(ways)(file, id);
      }),
    ).catch(unless('EFENCED'));
  return { round: (member) => (member.id === ids[0] ? manage(member) : write(member)) };
}
