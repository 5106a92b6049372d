// Cache hints, as the kernel's page cache shows them.
import { execFileSync } from 'node:child_process';
import { statfsSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { entriesOver, outcomes } from '../support/batches.js';
import { needs, TRANSPORTS } from '../support/environment.js';
import { seededBytes, startPair, until } from '../support/fixtures.js';

const MIB = 2 ** 20;
const TMPFS_MAGIC = 0x01021994;
const data = seededBytes(8 * MIB);
const skip =
  needs({ 'util-linux-extra': 'fincore' }) ||
  (statfsSync(tmpdir()).type === TMPFS_MAGIC && 'needs a temporary directory on a disk');

for (const transport of TRANSPORTS) {
  await t.test(`hints over ${transport}`, { skip }, async (t) => {
    const { client, root } = await startPair(t, { transport });
    let path = `${root}/data`;
    const cached = () => Number(execFileSync('fincore', ['-nb', '-o', 'RES', path]));
    // The kernel drops no page that a socket still holds after sendfile, so a hint may need repeating.
    const reaches = (bytes, title, hinting) =>
      t.resolves(
        until(async () => {
          await hinting?.();
          return cached() === bytes;
        }, 10_000),
        title,
      );
    writeFileSync(path, data, { flush: true });
    const file = await client.open('data', 'r+');
    const buffer = client.allocate(data.length);

    await file.advise('dontneed', { position: 4 * MIB });
    t.equal(cached(), 4 * MIB, 'dontneed, from a position on');
    await file.advise('dontneed');
    t.equal(cached(), 0);
    await file.advise('willneed', { position: MIB, length: 2 * MIB });
    await reaches(2 * MIB, 'willneed, for a range');
    await (await client.open('data', { hint: 'willneed' })).close();
    await reaches(data.length, 'willneed, on open');
    await file.read(buffer, 0, data.length, 0);
    await reaches(0, 'dontneed, on open', async () =>
      (await client.open('data', { hint: 'dontneed' })).close(),
    );

    const cachedByOneRead = async (advice) => {
      await file.advise('dontneed');
      await file.advise(advice);
      await file.read(buffer, 0, 4096, 0);
      return cached();
    };
    t.equal(await cachedByOneRead('random'), 4096, 'random reads nothing ahead');
    t.ok((await cachedByOneRead('sequential')) > 4096, 'sequential does');
    await file.advise('normal');

    const hint = { hint: 'dontneed' };
    const hinted = (target, op, size) =>
      client.submitBatch(entriesOver(target, op, buffer, size).map((one) => ({ ...one, ...hint })));
    const ways = {
      'a read': (target) => [target.submitRead(buffer, 0, hint)],
      'a batch of reads': (target) => hinted(target, 'read', MIB),
      'a batch of small reads': (target) => hinted(target, 'read', 4096),
      'a write': (target) => [target.submitWrite(buffer, 0, hint)],
      'a batch of writes': (target) => hinted(target, 'write', MIB),
    };
    for (const [title, submit] of Object.entries(ways)) {
      path = `${root}/${title}`;
      writeFileSync(path, data, { flush: true });
      const target = await client.open(title, 'r+');
      await target.read(buffer, 0, data.length, 0);
      t.equal(cached(), data.length);
      await outcomes(submit(target));
      const again = async () => {
        await sleep(100); // the server drops them after it has answered
        if (cached() > 0) await outcomes(submit(target)).then(() => sleep(400));
      };
      await reaches(0, `dontneed, on ${title}`, again);
      t.ok((await target.readFile()).equals(data));
    }
  });
}
