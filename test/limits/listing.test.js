// A listing of locks that takes many pages is complete, or it fails.
import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { refusal } from '../../dist/protocol/status.js';
import { ListingCursors } from '../../dist/server/locks/listing-cursors.js';
import { DirectoryStore } from '../../dist/storage/directory/directory-store.js';
import { startCluster } from '../cluster/setting.js';
import { startClient, startServer } from '../support/fixtures.js';
import { intercept } from '../support/intercept.js';
import { times } from './setting.js';

await t.test(
  'listings that run side by side, or lose their cursors, list each lock once',
  async (t) => {
    const { client, file } = await (await startCluster(t)).member('ann');
    const positions = times(500, (at) => 2 * at);
    await Promise.all(positions.map((position) => file.lock({ position, length: 1 })));
    const list = async () => (await client.listLocks()).map(({ position }) => position);
    t.same(await Promise.all(times(3, list)), Array(3).fill(positions));
    intercept(t, ListingCursors, 'keep', () => {});
    t.same(await list(), positions);
  },
);

await t.test(
  'a directory that cannot be checked fails the listing, and one that is barred hides its locks',
  { skip: process.getuid() !== 0 && 'only root acts as its callers' },
  async (t) => {
    const { root, url } = await startServer(t, { auth: 'none', rootSquash: true });
    mkdirSync(`${root}/directory`);
    writeFileSync(`${root}/directory/file`, '');
    chmodSync(root, 0o755);
    const client = await startClient(t, url);
    await (await client.open('directory/file')).lock({ type: 'read' });
    t.equal((await client.listLocks()).length, 1);
    let code = 'EACCES';
    intercept(t, DirectoryStore, 'access', () => Promise.reject(refusal(code)));
    t.same(await client.listLocks(), []);
    code = 'EIO';
    await t.rejects(client.listLocks(), { code });
  },
);
