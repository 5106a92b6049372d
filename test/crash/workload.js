// Clients that keep changing files and note what they were told, and the audit of the disk afterwards.
import { createHash } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import { seededBytes } from '../support/fixtures.js';

/** Gives a function that gives whole numbers below its argument. */
export function seededRandom(seed) {
  let count = 0;
  return (below) => createHash('md5').update(`${seed}/${count++}`).digest().readUInt32LE() % below;
}

function lineOf(id, length) {
  return `${id} `.padEnd(length - 1, id) + '\n';
}

const LOCK_KINDS = [{}, { persistent: true }, { autorecover: true }];

const PIECE_BYTES = 32 * 1024;
const TRANSFER_BYTES = 8 * PIECE_BYTES;

function piecesOf(buffer) {
  const at = (index) => buffer.subarray(index * PIECE_BYTES, (index + 1) * PIECE_BYTES);
  return Array.from({ length: buffer.length / PIECE_BYTES }, (_, index) => at(index));
}

/** The ways to 'read' or 'write' a whole file. */
const TRANSFERS = Object.values({
  oneCall: (op, buffer, { file }) => file[op](buffer, 0, buffer.length, 0),
  vector: (op, buffer, { file }) => file[`${op}v`](piecesOf(buffer), 0),
  batch(op, buffer, { client, file }) {
    const buffers = piecesOf(buffer);
    const ranges = buffers.map(({ length }, index) => ({ position: index * length, length }));
    const requests = client.submitBatch([{ file, op, ranges, buffers }], { latencyMs: 5 });
    return Promise.all(requests.map((request) => request.wait()));
  },
  async byPath(op, buffer, { client, path }) {
    if (op === 'write') await client.writeFile(path, buffer, { flush: true });
    else buffer.set(await client.readFile(path));
  },
});

export class Workload {
  /** How many calls of each kind have returned. */
  counts = { race: 0 };
  #problems = [];
  #appended = new Map();
  /** By directory, the names that it must have. */
  #names = new Map();
  /** For each name that all clients tried to make, how many were told that they had. */
  #winners = [];
  #increments = 0;
  #holders = 0;
  #loops = [];
  #allowance = 0;
  #isStopping = false;
  #events = new EventEmitter().setMaxListeners(0);

  constructor(root, seed) {
    this.root = root;
    this.seed = seed;
    mkdirSync(`${root}/race`);
    writeFileSync(`${root}/log`, '');
    writeFileSync(`${root}/counter`, Buffer.alloc(4));
  }

  /** Sets a client to work at all these jobs at once. They wait for `run`. */
  async add(client, name, jobs = ['append', 'append', 'names', 'race', 'count', 'transfer']) {
    for (const [index, job] of jobs.entries()) {
      const id = `${name}.${index}`;
      const turn = await this[job](client, id, seededRandom(`${this.seed}/${id}`));
      this.#loops.push(this.#repeat(id, turn));
    }
  }

  /** Lets so many turns begin, and settles when the last has. Others are then still in flight. */
  async run(turns) {
    this.#allowance = turns;
    this.#events.emit('allowed');
    await Promise.race([once(this.#events, 'spent'), Promise.all(this.#loops)]);
  }

  /** Kills the server at random moments: mostly at work, but also as it starts or is reclaimed from. */
  async suffer(server, kills, afterKill = () => {}) {
    const random = seededRandom(this.seed);
    const kill = async (withinMs) => {
      await sleep(random(withinMs));
      await server.kill();
      await afterKill();
    };
    for (let left = kills; left > 0 && this.#problems.length === 0;) {
      const inRow = Math.min(random(4) === 0 ? 2 : 1, left);
      left -= inRow;
      await server.prepare(inRow);
      await this.run(this.#loops.length + random(60));
      this.#allowance = Infinity;
      this.#events.emit('allowed');
      await kill(10);
      this.#allowance = 0;
      if (inRow === 2) {
        const started = server.start().catch(() => {});
        if (random(3) > 0) await started;
        await kill(60);
      }
      await server.start();
    }
  }

  /** Lets the calls in flight end, and gives all that is wrong. */
  async audit() {
    this.#isStopping = true;
    this.#events.emit('allowed');
    await Promise.all(this.#loops);
    this.#auditLog();
    for (const [directory, names] of this.#names)
      this.#expect(directory, readdirSync(`${this.root}/${directory}`).sort(), [...names].sort());
    for (const [name, count] of this.#winners.entries())
      this.#expect(`the number of creators of race/${name}`, count, 1);
    this.#expect('race', readdirSync(`${this.root}/race`).length, this.#winners.length);
    this.#expect('counter', readFileSync(`${this.root}/counter`).readUInt32LE(), this.#increments);
    return this.#problems;
  }

  async append(client, name, random) {
    const file = await client.open('log', 'a');
    return async (turn) => {
      const id = `${name}.${turn}`;
      const length = 40 + random(random(20) === 0 ? 100_000 : 200);
      const { position } = await this.#counted('append', file.append(lineOf(id, length)));
      this.#appended.set(id, { position, length });
    };
  }

  /** Each of these fails if it is run twice, and makes a later one fail if it is not run. */
  async names(client, directory) {
    await client.mkdir(directory);
    const names = new Set();
    this.#names.set(directory, names);
    const at = (name) => `${directory}/${name}`;
    const changes = (kept) => [
      ['create', '+a', async () => (await client.open(at('a'), 'wx')).close()],
      ['link', '+b', () => client.link(at('a'), at('b'))],
      ['rename', '-a +c', () => client.rename(at('a'), at('c'))],
      ['mkdir', '+d', () => client.mkdir(at('d'))],
      ['symlink', '+e', () => client.symlink(kept, at('e'))],
      ['rename', '-e', () => client.rename(at('e'), at('c'))],
      ['remove', '-b', () => client.unlink(at('b'))],
      ['remove', '-d', () => client.rmdir(at('d'))],
      ['rename', `-c +${kept}`, () => client.rename(at('c'), at(kept))],
    ];
    const { length } = changes();
    return async (turn) => {
      const kept = `kept${Math.floor(turn / length)}`;
      const [kind, effects, change] = changes(kept)[turn % length];
      await this.#counted(kind, change());
      for (const effect of effects.split(' '))
        names[effect[0] === '+' ? 'add' : 'delete'](effect.slice(1));
      if (names.has(kept)) this.#expect(kept, await client.readlink(at(kept)), kept);
    };
  }

  race(client) {
    return async () => {
      // Two clients in a row go for the same name.
      const name = Math.floor(this.counts.race++ / 2);
      this.#winners[name] ??= 0;
      try {
        const file = await client.open(`race/${name}`, 'wx');
        this.#winners[name]++;
        await file.close();
      } catch (error) {
        if (error.code !== 'EEXIST') throw error;
      }
    };
  }

  async count(client, name, random) {
    const file = await client.open('counter', 'r+');
    const value = Buffer.alloc(4);
    return async () => {
      const kind = LOCK_KINDS[random(LOCK_KINDS.length)];
      const lock = await file.lock({ wait: true, ...kind });
      this.#expect('the number of holders', ++this.#holders, 1);
      await file.read(value, 0, 4, 0);
      this.#expect(`the counter that ${name} read`, value.readUInt32LE(), this.#increments);
      value.writeUInt32LE(value.readUInt32LE() + 1);
      await this.#stably(() => file.write(value, 0, 4, 0).then(() => file.sync()));
      lock.signal.throwIfAborted();
      this.#holders--;
      if (kind.autorecover && random(2) === 0) return this.#counted('rollback', lock.rollback());
      this.#increments++;
      return this.#counted('increment', lock.release());
    };
  }

  async transfer(client, path, random) {
    const file = await client.open(path, 'w+');
    const buffers = [client.allocate(TRANSFER_BYTES), Buffer.alloc(TRANSFER_BYTES)];
    const pick = (all) => all[random(all.length)];
    return async (turn) => {
      const data = seededBytes(TRANSFER_BYTES, `${path}/${turn}`);
      const [from, write] = [pick(buffers), pick(TRANSFERS)];
      from.set(data);
      await this.#stably(() =>
        write('write', from, { client, file, path }).then(() => file.sync()),
      );
      const [into, read] = [pick(buffers).fill(0), pick(TRANSFERS)];
      await this.#counted('transfer', read('read', into, { client, file, path }));
      this.#expect(
        `${path} reads as written by ${write.name}, with ${read.name}`,
        into.equals(data),
        true,
      );
    };
  }

  /** A power cut may lose a write that is not yet synced, but then the sync must say so. */
  async #stably(writeAndSync) {
    try {
      await writeAndSync();
    } catch (error) {
      if (error.code !== 'EIO') throw error;
      await this.#counted('rewrite', this.#stably(writeAndSync));
    }
  }

  async #repeat(id, takeTurn) {
    for (let turn = 0; ; turn++) {
      while (this.#allowance <= 0 && !this.#isStopping) await once(this.#events, 'allowed');
      if (this.#isStopping) return;
      if (--this.#allowance === 0) this.#events.emit('spent');
      try {
        await takeTurn(turn);
      } catch (error) {
        this.#problems.push(`turn ${turn} of ${id} failed: ${error.message}`);
        return;
      }
    }
  }

  async #counted(kind, call) {
    const result = await call;
    this.counts[kind] = (this.counts[kind] ?? 0) + 1;
    return result;
  }

  #expect(what, found, wanted) {
    if (!isDeepStrictEqual(found, wanted)) this.#problems.push(`${what}: ${found}, not ${wanted}`);
  }

  #auditLog() {
    const log = readFileSync(`${this.root}/log`, 'latin1');
    const times = new Map();
    for (const line of log.match(/[^\n]*\n|[^\n]+/g) ?? []) {
      const [id] = line.slice(0, 40).split(' ');
      times.set(id, (times.get(id) ?? 0) + 1);
    }
    for (const [id, count] of times) {
      if (!this.#appended.has(id)) this.#problems.push(`nobody appended ${JSON.stringify(id)}`);
      else if (count > 1) this.#problems.push(`append ${id} is duplicated`);
    }
    for (const [id, { position, length }] of this.#appended) {
      if (!log.startsWith(lineOf(id, length), position))
        this.#problems.push(`append ${id} is not at ${position}`);
    }
  }
}
