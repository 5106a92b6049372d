// A server's figures in Prometheus's text format. No label has anything that a client has chosen.
import { nameOfProcedure, nameOfStatus } from '../../protocol/names.js';
import { type ServerContext } from '../context.js';
import { BOUNDS_NS, type Timing } from './meter.js';
import { countLocks, statsOf } from './stats.js';

/** What follows the metric's name, and the value. */
type Sample = [rest: string, value: number];

function metric(name: string, help: string, samples: number | Sample[]): string {
  const plain = name.endsWith('_total') ? 'counter' : 'gauge';
  const type = name.endsWith('_duration_seconds') ? 'histogram' : plain;
  const all: Sample[] = typeof samples === 'number' ? [['', samples]] : samples;
  const lines = all.map(([rest, value]) => `${name}${rest} ${value}\n`);
  return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${lines.join('')}`;
}

function by(label: string, counts: object): Sample[] {
  return Object.entries(counts).map(([key, count]) => [`{${label}="${key}"}`, count as number]);
}

function histogramOf(label: string, { buckets, totalMs }: Timing): Sample[] {
  let count = 0;
  const samples = buckets.map((each, index): Sample => {
    const bound = BOUNDS_NS[index];
    return [`_bucket{${label},le="${bound ? bound / 1e9 : '+Inf'}"}`, (count += each)];
  });
  return [...samples, [`_sum{${label}}`, totalMs / 1000], [`_count{${label}}`, count]];
}

export function metricsOf(server: ServerContext): string {
  const stats = statsOf(server);
  const timings = Array.from(server.meter.timings, ([number, timing]) => ({
    label: `procedure="${nameOfProcedure(number)}"`,
    timing,
  }));
  const durations = timings.flatMap(({ label, timing }) => histogramOf(label, timing));
  const failures = timings.flatMap(({ label, timing }) =>
    Array.from(timing.failures, ([status, count]): Sample => [
      `{${label},status="${nameOfStatus(status)}"}`,
      count,
    ]),
  );
  const sessions = { shm: 0, rdma: 0, tcp: 0 };
  let running = 0;
  for (const { state, connection, streams } of server.accepted) {
    if (state === 'authenticated') sessions[connection.transport]++;
    running += streams.filter(({ busy }) => busy).length;
  }
  const { user, system } = process.cpuUsage();
  return [
    metric('dafs_request_duration_seconds', 'From a request to its reply.', durations),
    metric('dafs_request_failures_total', 'Replies with a status other than OK.', failures),
    metric('dafs_requests_in_progress', 'Requests that have no reply yet.', running),
    metric('dafs_credits', 'Requests that sessions may have in progress.', stats.credits),
    metric('dafs_read_bytes_total', 'Data read from files.', stats.bytesRead),
    metric('dafs_written_bytes_total', 'Data written to files.', stats.bytesWritten),
    metric('dafs_staged_bytes_total', 'Data read by way of a staging copy.', stats.bytesStaged),
    metric('dafs_replays_total', 'Kept replies fetched after a lost connection.', stats.replays),
    metric('dafs_sessions', 'Connected clients.', by('transport', sessions)),
    metric('dafs_handshakes', 'Connections without a session.', stats.handshakes),
    metric('dafs_refused_logins_total', 'Failures to authenticate.', stats.refusedLogins),
    metric('dafs_expired_leases_total', 'Clients given up as silent.', stats.expiredLeases),
    metric('dafs_awaited_clients', 'Clients that have yet to reclaim.', stats.awaitedClients),
    metric('dafs_open_files', 'Opens of files.', stats.openFiles),
    metric(
      'dafs_locks',
      'Locked ranges, and waiters.',
      by('state', countLocks(server.locks.active)),
    ),
    metric('process_cpu_seconds_total', 'User and system time.', (user + system) / 1e6),
    metric('process_resident_memory_bytes', 'With mapped files.', process.memoryUsage.rss()),
  ].join('');
}
