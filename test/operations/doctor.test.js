// What it says of a verbs device is in test/verbs/doctor.js, and of missing libraries in test/package/.
import { readFileSync } from 'node:fs';

import t from 'tap';

import { dafs } from '../cli/setting.js';
import { CLI, needs, needsRoot } from '../support/environment.js';
import { freePort, run, startServer, temporaryDirectory } from '../support/fixtures.js';

t.jobs = 2;

async function doctor(args = [], wrapper = [], env = {}) {
  const [command, ...rest] = [...wrapper, process.execPath, CLI, 'doctor', '--json', ...args];
  const { status, stdout, stderr } = await run(command, rest, { env });
  const findings = JSON.parse(stdout);
  const lacking = findings.filter((each) => (each.status === 'ok') !== (each.remedy === null));
  return {
    status,
    stderr,
    lacking,
    ...Object.fromEntries(findings.map((each) => [each.check, each])),
  };
}

const [OK, skip] = [{ status: 'ok' }, needsRoot() || needs({ fuse3: 'fusermount3' })];

t.test('on this host, and to a server', { skip }, async (t) => {
  const report = await doctor([(await startServer(t)).url]);
  t.match(report, {
    status: 0,
    stderr: /^$/,
    addon: OK,
    shm: OK,
    tcp: OK,
    fuse: OK,
    preload: OK,
    kerberos: OK,
  });
  t.match(report, {
    'server shm': { ...OK, detail: /round trip takes \d+ µs/ },
    'server tcp': OK,
    'server rdma': { status: 'no', detail: 'does not offer RDMA' },
  });
  t.same(report.lacking, [], 'all that does not work has a remedy');
});

t.test('on a host that lacks things', { skip }, async (t) => {
  const hide = 'mount -t tmpfs none /dev && mount -t tmpfs none /sys/class && exec "$@"';
  const limited = ['setpriv', '--bounding-set=-ipc_lock', 'prlimit', '--memlock=65536'];
  t.match(await doctor([], ['unshare', '--mount', 'sh', '-c', hide, 'sh', ...limited]), {
    status: 0,
    fuse: { status: 'no', detail: '/dev/fuse is missing', remedy: 'modprobe fuse' },
    memlock: { status: 'no', detail: /^64K/, remedy: 'ulimit -l' },
    'rdma devices': { status: 'no', remedy: 'rdma link add' },
  });
});

t.test('without the addon', async (t) => {
  t.match(await doctor([], [], { DAFS_ADDON: '/missing.node' }), {
    status: 1,
    addon: { status: 'no', detail: 'cannot load', remedy: 'npm run build' },
  });
});

t.test('to a server that is not there, or does not admit it', async (t) => {
  const { status, stdout } = await dafs('doctor', `dafs://127.0.0.1:${await freePort()}`);
  t.equal(status, 1);
  t.match(stdout, /^ok +addon [^]*\nno +server tcp +.*refused\n +-> start `dafs serve`/);
  const { url } = await startServer(t, { memory: true, auth: { authenticate: () => false } });
  t.match(await doctor([url]), { status: 1, 'server tcp': { status: 'no', remedy: String } });
});

t.test('to a server with TLS', { skip: needs({ openssl: 'openssl' }) }, async (t) => {
  const work = temporaryDirectory(t);
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key -out cert -subj /CN=localhost';
  await run('openssl', request.split(' '), { cwd: work });
  const tls = { cert: readFileSync(`${work}/cert`), key: readFileSync(`${work}/key`) };
  const { url } = await startServer(t, { host: 'localhost', tls });
  t.match(await doctor(['--tls-ca', `${work}/cert`, url]), {
    status: 0,
    'server tcp': OK,
    'server rdma': { status: 'no', detail: 'encrypted' },
  });
  t.match(await doctor([url]), { status: 1, 'server tcp': { remedy: '--tls-ca' } });
  t.match(await doctor(['--tls-ca', `${work}/cert`, `${url}/missing`]), {
    status: 1,
    'server tcp': { remedy: 'directory' },
  });
});
