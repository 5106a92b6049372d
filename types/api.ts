// The public API as a program sees it, through the built declarations. It is compiled, never run.
import { type BigIntStats, type Stats } from 'node:fs';

import { type Client, connect, createCell, DafsError, type IoRequest, serve } from 'dafs-native';

type Same<A, B> = [A, B] extends [B, A] ? true : false;
/** `exactly<T>()(value, true)` compiles only if the value's type is T. */
declare function exactly<Expected>(): <Actual>(value: Actual, same: Same<Actual, Expected>) => void;

export async function serving(): Promise<void> {
  await using server = await serve({ root: '/data', port: 0 });
  await using client = await connect(server.url, { transport: 'shm', timeoutMs: Infinity });
  exactly<'shm' | 'rdma' | 'tcp'>()(client.transport, true);
  client.on('disconnect', (error) => {
    exactly<DafsError>()(error, true);
  });
  // @ts-expect-error: no such transport
  await connect(server.url, { transport: 'udp' });
  // @ts-expect-error: no such option
  await serve({ root: '/data', readonly: true });
}

export async function reading(client: Client): Promise<void> {
  exactly<Buffer>()(await client.readFile('file'), true);
  exactly<string>()(await client.readFile(Buffer.from('file'), 'utf8'), true);
  exactly<Stats>()(await client.stat('file'), true);
  exactly<BigIntStats>()(await client.stat('file', { bigint: true }), true);

  await using file = await client.open('file', 'r+');
  const floats = new Float64Array(8);
  exactly<typeof floats>()((await file.read(floats, 0, 64, 2n ** 40n)).buffer, true);
  exactly<string>()((await file.write('text')).buffer, true);

  await using group = client.createCompletionGroup<string>();
  exactly<number>()(await file.submitRead(client.allocate(8), 0, { group, tag: 'a' }).wait(), true);
  exactly<IoRequest<string>[]>()(await group.wait({ min: 1 }), true);
  // @ts-expect-error: a request needs a position
  file.submitRead(client.allocate(8));
  // @ts-expect-error: only shared memory can be registered
  client.register(new ArrayBuffer(8));
}

export async function federating(client: Client): Promise<void> {
  await using cell = await createCell('cell.json', { name: 'acme' });
  await using server = await serve({ root: '/data', cell: { repository: 'cell.json' } });
  await cell.add('data', server.url);
  const { wireBytes } = await cell.replicate('data', 'copy', ['dafs://two/copy'], {
    onProgress({ phase }) {
      exactly<'scanning' | 'copying' | 'holding' | 'finishing'>()(phase, true);
    },
  });
  exactly<number>()(wireBytes, true);
  exactly<number | null | undefined>()(
    (await cell.status()).filesets[0]?.locations[0]?.ageMs,
    true,
  );
  exactly<string | undefined>()((await client.locate('/acme'))?.server, true);
  // @ts-expect-error: a cell needs a name
  await createCell('cell.json', {});
}
