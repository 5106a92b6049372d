// nginx with sendfile, which is what a Node service would otherwise read its files from.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

import { startService } from '../processes.js';

const PORT = 8080;
const TEMPORARY_PATHS = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];

/**
 * Call only in a private network namespace. One process serves, as with our own server.
 * @param {string} directory What to serve.
 * @param {string} work Where its own files go.
 * @returns {Promise<string>} Its URL.
 */
export async function startNginx(directory, work) {
  const log = `${work}/nginx.log`;
  writeFileSync(
    `${work}/nginx.conf`,
    `daemon off; master_process off; pid "${work}/nginx.pid";
     events { multi_accept on; }
     http {
       sendfile on; tcp_nodelay on; sendfile_max_chunk 0;
       access_log off; etag off; server_tokens off; keepalive_requests 1000000000;
       open_file_cache max=16;
       ${TEMPORARY_PATHS.map((name) => `${name}_temp_path "${work}/nginx";`).join(' ')}
       server { listen 127.0.0.1:${PORT}; root "${directory}"; }
     }\n`,
  );
  startService('nginx', '-e', log, '-c', `${work}/nginx.conf`);
  for (let attempt = 0; attempt < 40; attempt++) {
    await sleep(100);
    const socket = connect(PORT, '127.0.0.1');
    const answers = await once(socket, 'connect').then(Boolean, () => false);
    socket.destroy();
    if (answers) return `http://127.0.0.1:${PORT}`;
  }
  throw new Error(`nginx did not start:\n${readFileSync(log, 'utf8').slice(-2000)}`);
}
