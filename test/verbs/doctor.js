// What `dafs doctor` says of a real device. It takes the port down, and so comes last.
import { execFileSync } from 'node:child_process';

import t from 'tap';

import { checkHost } from '../../dist/cli/doctor/host.js';
import { checkRdma } from '../../dist/cli/doctor/rdma.js';
import { HOST } from '../support/environment.js';
import { until } from '../support/fixtures.js';

const byCheck = (findings) => Object.fromEntries(findings.map((each) => [each.check, each]));

await t.test('dafs doctor follows the port', async (t) => {
  t.match(byCheck(await checkHost()), {
    rdma: { status: 'ok', detail: HOST },
    'rdma devices': { status: 'ok', detail: 'rxe0' },
    'rdma port rxe0/1': { status: 'ok', detail: `ACTIVE, at ${HOST}` },
  });
  const port = () => byCheck(checkRdma().findings)['rdma port rxe0/1'];
  execFileSync('ip', ['-4', 'address', 'flush', 'dev', 'rdma0']);
  t.match(port(), { status: 'no', detail: 'no IP address', remedy: 'give rdma0 one' });
  execFileSync('ip', ['link', 'set', 'rdma0', 'down']);
  await until(() => !port().detail.includes('ACTIVE'));
  t.match(port(), { status: 'no', detail: 'DOWN', remedy: 'ip link set rdma0 up' });
});
