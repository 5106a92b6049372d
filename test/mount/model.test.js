// Seeded reads, writes, truncations and mappings, made alike on a local file and on a mounted one.
//
//   MOUNT_SEED=7 MOUNT_STEPS=200000 node test/mount/model.test.js
import { readFileSync } from 'node:fs';

import t from 'tap';

import { seededRandom } from '../crash/workload.js';
import { needsLinux } from '../support/environment.js';
import { agent, mountSuite, openDirectory, PRELOADED, startMount } from './setting.js';

const SEED = process.env.MOUNT_SEED ?? '1';
const STEPS = Number(process.env.MOUNT_STEPS ?? 1200);
const MOST_BYTES = 600_000;
/** Steps with the same kinds of call, so that the library has runs without a mapping too. */
const PHASE_STEPS = 100;

const PRELUDE = `
import types, zlib
def data(seed, length): return random.Random(seed).randbytes(length)
def reopen(s):
    unmap(s)
    for fd in s.fds: close(fd)
    s.fds = [open(s.name, O_RDWR | O_CREAT | flags) for flags in (0, 0, O_APPEND)]
def unmap(s):
    if s.map: s.map.close()
    s.map = None
def mapped(s, end):
    if not s.map or len(s.map) < end: unmap(s); s.map = Map(s.fds[0], end)
    return s.map
def scattered(fd, lengths):
    parts = [bytearray(length) for length in lengths]
    count = readv(fd, parts)
    return b''.join(parts)[:count]
def both(code):
    results = [eval(code, globals(), {'s': s}) for s in sides]
    return [[len(each), zlib.crc32(each)] if isinstance(each, bytes) else each for each in results]
`;

function stepOf(pick, size, usesMappings) {
  const fd = `s.fds[${pick(2)}]`;
  const at = pick(4) === 0 ? pick(MOST_BYTES / 4096) * 4096 : pick(MOST_BYTES);
  const length = [pick(20), 4096, pick(10_000), pick(300_000)][pick(4)];
  const data = `data(${pick(1e6)}, ${length})`;
  const start = pick(size);
  const end = Math.min(start + length + 1, size);
  const plain = [
    `pread(${fd}, ${length}, ${at})`,
    `pwrite(${fd}, ${data}, ${at})`,
    `read(${fd}, ${length})`,
    `write(${fd}, ${data})`,
    `scattered(${fd}, [${pick(5000)}, 0, ${length}])`,
    `pwritev(${fd}, [b'ab', b'', ${data}], ${at})`,
    `lseek(${fd}, ${at}, SEEK_SET)`,
    `lseek(${fd}, 0, SEEK_CUR)`,
  ];
  const rare = [
    `ftruncate(${fd}, ${at})`,
    `truncate(s.name, ${at})`,
    `write(s.fds[2], ${data})`,
    `lseek(${fd}, 0, SEEK_END)`,
    `fsync(${fd})`,
    'reopen(s)',
  ];
  const mappings = [
    `mapped(s, ${end})[${start}:${end}]`,
    `mapped(s, ${end}).__setitem__(slice(${start}, ${end}), data(${pick(1e6)}, ${end - start}))`,
    `mapped(s, ${end}).flush()`,
    'unmap(s)',
  ];
  const kinds = pick(8) === 0 ? rare : usesMappings && size > 0 && pick(2) ? mappings : plain;
  return kinds[pick(kinds.length)];
}

await mountSuite(import.meta.filename, {}, async () => {
  for (const flags of [[], ['--no-cache']]) {
    // Older kernels cannot map a file as shared if it is not cached.
    const skip = flags.includes('--no-cache') && needsLinux('6.6');
    await t.test(`a mounted file behaves as a local one ${flags}`, { skip }, async (t) => {
      const { root, path } = await startMount(t, flags);
      for (const [name, env] of Object.entries({ plain: {}, preloaded: PRELOADED })) {
        const local = `${openDirectory(t)}/${name}`;
        const pick = seededRandom(`${SEED} ${flags} ${name}`);
        const call = await agent(t, path, { env });
        await call(PRELUDE);
        await call(
          `sides = [types.SimpleNamespace(name=name, map=None, fds=[]) for name in ['${local}', '${name}']]`,
        );
        await call("both('reopen(s)')");
        let difference;
        for (let index = 0; index < STEPS && !difference; index++) {
          const size = await call('fstat(sides[0].fds[0]).st_size');
          const step = stepOf(pick, size, Math.floor(index / PHASE_STEPS) % 2 === 1);
          const results = await call(`both(${JSON.stringify(step)})`);
          if (!Array.isArray(results) || JSON.stringify(results[0]) !== JSON.stringify(results[1]))
            difference = { seed: SEED, index, step, results };
        }
        t.equal(difference, undefined, name);
        await call("both('reopen(s)')");
        t.ok(readFileSync(`${root}/${name}`).equals(readFileSync(local)), 'the server has it all');
        const { reads, writes } = await call('direct()');
        t.equal(
          Math.min(reads, writes) > 20,
          name === 'preloaded',
          `${reads} and ${writes} went direct`,
        );
      }
    });
  }
});
