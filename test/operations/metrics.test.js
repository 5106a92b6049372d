import { execFileSync } from 'node:child_process';

import { serve } from 'dafs-native';
import t from 'tap';

import { needs } from '../support/environment.js';
import { startClient, startServer, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';

const skip = needs({
  'python3-prometheus-client': '/usr/lib/python3/dist-packages/prometheus_client',
});

/** As Prometheus's own library reads them: each sample by its name and the values of its labels. */
async function scrape({ metricsUrl }) {
  const code = `import json, sys
from prometheus_client.parser import text_string_to_metric_families as parse
all = [(f, s) for f in parse(sys.stdin.read()) for s in f.samples]
assert all and not [f.name for f, s in all if f.type in ('unknown', 'untyped')]
print(json.dumps({' '.join([s.name, *s.labels.values()]): s.value for f, s in all}))`;
  const input = await (await fetch(metricsUrl)).text();
  return JSON.parse(execFileSync('/usr/bin/python3', ['-c', code], { input }));
}

await t.test('they count what clients have done', { skip }, async (t) => {
  const { server, url } = await startServer(t, { metrics: 0 });
  const [ann, bob] = [await startClient(t, url), await startClient(t, url, { transport: 'tcp' })];
  const file = await ann.open('file', 'w+');
  const buffer = ann.allocate(100_000);
  await file.write(buffer);
  for (let count = 0; count < 7; count++) await file.read(buffer, 0, 50_000, 0);
  const lock = await file.lock();
  const other = await bob.open('file', 'r+');
  await other.read(bob.allocate(30_000), 0, 30_000, 0);
  const waiting = other.lock({ wait: true });
  await until(async () => (await ann.listLocks()).length === 2);
  await t.rejects(ann.rmdir('missing'));

  const samples = await scrape(server);
  t.hasStrict(samples, {
    'dafs_request_duration_seconds_count READ_DIRECT': 8,
    'dafs_request_duration_seconds_bucket READ_DIRECT +Inf': 8,
    'dafs_request_failures_total REMOVE NOENT': 1,
    dafs_read_bytes_total: 380_000,
    dafs_written_bytes_total: 100_000,
    dafs_staged_bytes_total: 30_000,
    dafs_credits: server.stats().credits,
    dafs_open_files: 2,
    dafs_replays_total: 0,
    'dafs_sessions shm': 1,
    'dafs_sessions tcp': 1,
    'dafs_locks held': 1,
    'dafs_locks waiting': 1,
  });
  const buckets = Object.entries(samples)
    .filter(([name]) => name.includes('_bucket READ_DIRECT'))
    .map(([name, count]) => ({
      bound: Number(name.split(' ')[2].replace('Inf', 'Infinity')),
      count,
    }));
  const timeWith = (boundOf) =>
    buckets.reduce(
      (sum, { count }, at) => sum + ((count - (buckets[at - 1]?.count ?? 0)) * boundOf(at) || 0),
      0,
    );
  const total = samples['dafs_request_duration_seconds_sum READ_DIRECT'];
  t.ok(total > timeWith((at) => buckets[at - 1]?.bound ?? 0), 'no time is in too high a bucket');
  t.ok(total <= timeWith((at) => buckets[at].bound), 'nor in too low a one');
  await lock.release();
  await waiting;
});

await t.test('a reply that was lost is a replay', { skip }, async (t) => {
  const { server, url } = await startServer(t, { metrics: 0 });
  const proxy = await startProxy(t, url);
  const client = await startClient(t, proxy.url, { transport: 'tcp' });
  const file = await client.open('log', 'a');
  proxy.links[0].cutWhen(() => server.stats().appendSyncs === 1);
  await file.append('once');
  t.hasStrict(await scrape(server), { dafs_replays_total: 1, dafs_written_bytes_total: 4 });
});

await t.test('the port has nothing else, and closes with the server', async (t) => {
  const { server } = await startServer(t, { metrics: { host: 'localhost', port: 0 } });
  const { metricsUrl } = server;
  t.equal((await fetch(metricsUrl.replace('/metrics', '/'))).status, 404);
  t.equal((await fetch(metricsUrl, { method: 'POST' })).status, 405);
  const taken = { host: 'localhost', port: Number(new URL(metricsUrl).port) };
  await t.rejects(serve({ memory: true, port: 0, metrics: taken }), {
    code: 'EADDRINUSE',
    message: metricsUrl,
  });
  await t.rejects(serve({ memory: true, port: 0, metrics: 1e6 }), /'metrics.port'/);
  await server.close();
  await t.rejects(fetch(metricsUrl));
  t.equal((await startServer(t)).server.metricsUrl, undefined);
});
