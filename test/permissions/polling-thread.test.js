// The polling thread owns the RDMA descriptors, so it must serve users without becoming them.
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { needs, needsRoot } from '../support/environment.js';
import { runModule, temporaryDirectory } from '../support/fixtures.js';
import { codeOf, sharedDirectory, STAFF, startSite, USERS } from './users.js';

await t.test(
  'only threads of the pool change their credentials',
  { skip: needsRoot() || needs({ strace: 'strace' }) },
  async (t) => {
    // On tmpfs the polling thread also makes small writes.
    const root = mkdtempSync('/dev/shm/dafs-test-');
    t.teardown(() => rmSync(root, { recursive: true }));
    chmodSync(root, 0o777);
    const trace = `${temporaryDirectory(t)}/trace`;
    const calls = 'trace=setgroups,setfsuid,setfsgid,capset';
    const { stdout, stderr } = await runModule(
      `import { connect, serve } from 'dafs-native';
       const server = await serve({ root: '${root}', port: 0, auth: 'none' });
       const client = await connect(server.url, { transport: 'tcp' });
       await client.mkdir('d');
       for (let round = 0; round < 3; round++) {
         await client.writeFile('d/f', 'data');
         await Promise.all([client.readFile('d/f'), client.readdir('d'), client.lstat('d')]);
       }
       console.log(process.pid, (await client.stat('d/f')).uid);
       await client.close();
       await server.close();`,
      { wrapper: ['strace', '-f', '--seccomp-bpf', '-o', trace, '-e', calls] },
    );
    const [pollingThread, owner] = stdout.trim().split(' ');
    t.equal(owner, '65534', `the client is squashed ${stderr}`);
    const threads = new Set(readFileSync(trace, 'utf8').match(/^\d+(?= +(set|capset))/gm));
    t.ok(threads.size > 0, 'some thread has changed its credentials');
    t.notOk(threads.has(pollingThread));
  },
);

await t.test(
  'a lookup that has been answered before still obeys new permissions',
  { skip: needsRoot() || needs({ acl: 'setfacl' }) },
  async (t) => {
    const root = sharedDirectory(t, 0o755);
    const denials = {
      mode: (path) => chmodSync(path, 0o750),
      'user-acl': (path) => execFileSync('setfacl', ['-m', `u:${USERS.alice.uid}:-`, path]),
      'group-acl': (path) => execFileSync('setfacl', ['-m', `g:${STAFF}:-`, path]),
      'group-mode': (path) => {
        execFileSync('chgrp', [String(STAFF), path]);
        chmodSync(path, 0o705);
      },
      'owner-mode': (path) => {
        execFileSync('chown', [String(USERS.alice.uid), path]);
        chmodSync(path, 0o077);
      },
    };
    const cases = Object.keys(denials).flatMap((how) =>
      ['', '/a', '/a/b', '/a/b/file'].map((denied, index) => ({ how, denied, top: how + index })),
    );
    for (const { top } of cases) {
      mkdirSync(`${root}/${top}/a/b`, { recursive: true });
      writeFileSync(`${root}/${top}/a/b/file`, 'data', { mode: 0o644 });
    }
    const { join } = await startSite(t, { root });
    const alice = await join('alice');
    await sleep(3100); // The server remembers only files whose change time is seconds old.

    for (const { how, denied, top } of cases) {
      const path = `${top}/a/b/file`;
      const outcomes = async () => [
        await codeOf(alice.stat(path)),
        await codeOf(alice.stat(`${path}-missing`)),
        await codeOf(alice.readFile(path)),
      ];
      for (let round = 0; round < 2; round++)
        t.strictSame(await outcomes(), ['ok', 'ENOENT', 'ok']);
      denials[how](`${root}/${top}${denied}`);
      const expected = denied.endsWith('file') ? ['ok', 'ENOENT'] : ['EACCES', 'EACCES'];
      t.strictSame(await outcomes(), [...expected, 'EACCES'], `${how} on '${denied}'`);
    }
  },
);
