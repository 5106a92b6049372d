// NFS-Ganesha, the user-space NFS server that we compare with.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { startService } from '../processes.js';

/**
 * Call only in private network and mount namespaces: it takes the standard ports, and covers /run.
 * @param {string} directory What to export.
 * @param {string} work Where its own files go.
 * @param {() => Promise<unknown>} tryRead Succeeds once the server answers.
 * @returns {Promise<void>}
 */
export async function startGanesha(directory, work, tryRead) {
  execFileSync('mount', ['-t', 'tmpfs', 'tmpfs', '/run']);
  for (const name of ['rpcbind', 'ganesha']) mkdirSync(`/run/${name}`);
  writeFileSync(
    `${work}/ganesha.conf`,
    `NFS_CORE_PARAM { Protocols = 3, 4; Enable_NLM = false; Enable_RQUOTA = false; }
     NFSv4 { Graceless = true; }
     EXPORT {
       Export_Id = 1; Path = "${directory}"; Pseudo = "${directory}"; Protocols = 3, 4;
       Access_Type = RW; Squash = None; SecType = sys; FSAL { Name = VFS; }
     }\n`,
  );
  startService('rpcbind', '-f');
  await sleep(500);
  const log = `${work}/ganesha.log`;
  startService('ganesha.nfsd', '-F', '-f', `${work}/ganesha.conf`, '-L', log, '-p', `${work}/pid`);
  for (let attempt = 0; attempt < 40; attempt++) {
    if (await tryRead().then(Boolean, () => false)) return;
    await sleep(250);
  }
  throw new Error(`NFS-Ganesha did not start:\n${readFileSync(log, 'utf8').slice(-2000)}`);
}
