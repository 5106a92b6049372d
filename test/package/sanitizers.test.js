// Runs the suites that exercise the addon again, with a build that has ASan and UBSan.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

import t from 'tap';

import { needs, PROJECT } from '../support/environment.js';
import { run, runSuite } from '../support/fixtures.js';

const ADDON = `${PROJECT}build-sanitized/Debug/dafs.node`;
const runtimes = ['libasan.so', 'libstdc++.so'].map((name) =>
  String(execFileSync('c++', [`-print-file-name=${name}`])).trim(),
);

await t.test(
  'under ASan and UBSan',
  { skip: needs({ cmake: 'cmake', libasan8: runtimes[0] }) },
  async (t) => {
    t.setTimeout(900_000);
    t.match(await run(process.execPath, ['scripts/build.js', '--sanitized']), { status: 0 });
    const binary = readFileSync(ADDON);
    t.ok(
      binary.includes('__asan_report_load') && binary.includes('__ubsan_handle_'),
      'is instrumented',
    );
    const env = {
      DAFS_ADDON: ADDON,
      // The runtime must come first, and must find the C++ library's throw when it starts.
      LD_PRELOAD: runtimes.join(' '),
      // Node does not free what it holds at exit, which would drown any leak of ours.
      ASAN_OPTIONS: 'detect_leaks=0',
      TAP_TIMEOUT: '600',
      PARITY_RUNS: '4',
      BATCH_RUNS: '4',
      LIFETIME_ROUNDS: '2',
    };
    for (const suite of ['support/native-suites.js', 'faults/disk.test.js']) {
      await runSuite(t, suite, process.execPath, [`test/${suite}`], env);
    }
  },
);
