// READDIR: pages, cookies and room (draft sections 6.5.29 and 6.5.30).
import { bitmapOf, testStores, Type, TYPES } from '../support/raw-peer.js';

/** A page by either procedure. `maxBytes` counts just the array of entries. */
async function readPage(client, procedure, { maxBytes, ...others }) {
  const input = { file: client.root, ...others };
  if (procedure === 'READDIR_INLINE')
    return client.call(procedure, { ...input, maxBytes: maxBytes + 16 });
  const bytes = Buffer.alloc(maxBytes);
  const buffers = [client.link.register(bytes)];
  const reply = await client.call(procedure, { ...input, maxBytes: 0xffffffff, buffers });
  if (reply.status !== 'OK') return reply;
  return { ...reply, entries: TYPES.entries.decode(bytes, client.little) };
}

const PROCEDURES = ['READDIR_INLINE', 'READDIR_DIRECT'];
const namesOf = (entries) => entries.map(({ name }) => name);

async function fill(files, count) {
  const names = Array.from({ length: count }, (_, index) => `${index}`.padEnd(index + 1, '-'));
  for (const name of names) await files.create(name, Type.FIFO);
  return names.sort();
}

testStores('cookies carry over between procedures and sessions', async (t, context) => {
  const { client, files, start } = context;
  const names = await fill(files, 30);
  const clients = [client, await start(), await start()];
  const all = [];
  let page = { entries: [] };
  for (let turn = 0; !page.ended; turn++) {
    const input = { cookie: all.at(-1)?.cookie, verifier: page.verifier, maxBytes: 300 };
    page = await readPage(clients[turn % 3], PROCEDURES[turn % 2], input);
    all.push(...page.entries);
  }
  t.strictSame(namesOf(all).sort(), names);
  t.strictSame(
    all.filter(({ cookie }) => cookie <= 2n),
    [],
    'no cookie is a reserved one',
  );

  for (const index of [20, 0, 29]) {
    const input = { cookie: all[index].cookie, verifier: page.verifier, maxBytes: 8000 };
    const rest = await readPage(client, 'READDIR_INLINE', input);
    t.strictSame(namesOf(rest.entries), namesOf(all.slice(index + 1)), `again from ${index}`);
    t.equal(rest.ended, 1);
  }
});

testStores('a cookie outlives its entry', async (t, { client, files }) => {
  const names = await fill(files, 10);
  const { entries, verifier } = await readPage(client, 'READDIR_INLINE', { maxBytes: 200 });
  for (const { name } of entries) await client.ok('REMOVE', { file: client.root, name });
  const input = { cookie: entries.at(-1).cookie, verifier, maxBytes: 8000 };
  const rest = await readPage(client, 'READDIR_INLINE', input);
  t.strictSame(namesOf([...entries, ...rest.entries]).sort(), names);
});

testStores('entries have the attributes that GETATTR gives', async (t, { client, files }) => {
  await files.write('file', 'hello');
  await files.makeDirectory('directory');
  await files.create('link', Type.SYMLINK, { target: 'file' });
  for (const wanted of [
    0n,
    bitmapOf('type', 'fileId'),
    bitmapOf('hasNamedAttributes'),
    2n ** 25n - 1n,
  ]) {
    const { entries } = await readPage(client, 'READDIR_INLINE', { wanted, maxBytes: 8000 });
    t.equal(entries.length, 3);
    for (const { name, attributes } of entries) {
      const own = await client.ok('GETATTR_INLINE', { file: await client.lookUp(name), wanted });
      t.strictSame(attributes, own.attributes, `${name}, ${wanted}`);
    }
  }
});

testStores('too little room is READDIR_NOSPC', async (t, { client, files }) => {
  const empty = await files.makeDirectory('abcde');
  for (const procedure of PROCEDURES) {
    const read = (maxBytes, file = client.root) => readPage(client, procedure, { file, maxBytes });
    // The count, the entry, two bitmaps, and the name with its length and padding.
    const needed = 8 + 16 + 16 + 16;
    for (const maxBytes of [0, 7, 8, needed - 8]) {
      t.equal((await read(maxBytes)).status, 'READDIR_NOSPC', `${procedure}, ${maxBytes}`);
    }
    t.strictSame(namesOf((await read(needed)).entries), ['abcde']);
    t.hasStrict(await read(8, empty), { status: 'OK', ended: 1 });
  }
  const file = client.root;
  const buffers = [client.link.register(Buffer.alloc(4096))];
  t.equal(await client.status('READDIR_INLINE', { file }), 'READDIR_NOSPC', 'a maxcount of 0');
  t.equal(await client.status('READDIR_DIRECT', { file, maxBytes: 40, buffers }), 'READDIR_NOSPC');
  t.equal(
    await client.status('READDIR_DIRECT', { file, maxBytes: 99, buffers: [] }),
    'READDIR_NOSPC',
  );
});

testStores(
  'a page keeps to maxcount, and to the response size',
  async (t, { client, files }) => {
    await fill(files, 12);
    const wanted = bitmapOf('size', 'owner', 'group');
    for (const maxBytes of [160, 161, 300, 471, 472, 0xffffffff]) {
      const page = await client.ok('READDIR_INLINE', { file: client.root, wanted, maxBytes });
      t.ok(page.entries.length > 0 && page.body.length <= maxBytes, `${maxBytes}`);
      t.equal(page.ended, 0);
    }
  },
  { terms: { maxResponseBytes: 512 } },
);

testStores('cookies that the server never gives', async (t, { client, files, store }) => {
  await fill(files, 3);
  const attributes = await client.ok('OPENATTR', { file: client.root });
  for (const procedure of PROCEDURES) {
    for (const file of [client.root, attributes.file]) {
      for (const cookie of [1n, 2n]) {
        const { status } = await readPage(client, procedure, { file, cookie, maxBytes: 512 });
        t.equal(status, 'BAD_COOKIE', `${procedure}, ${cookie}`);
      }
    }
    const beyond = await readPage(client, procedure, { cookie: 2n ** 64n - 1n, maxBytes: 512 });
    const expected = store === 'memory' ? ['OK', 1, []] : ['BAD_COOKIE', undefined, undefined];
    t.strictSame([beyond.status, beyond.ended, beyond.entries], expected, 'beyond every entry');
  }
});
