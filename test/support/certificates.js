// A certificate authority that lasts as long as one test, made with the openssl command.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { needs } from './environment.js';
import { temporaryDirectory } from './fixtures.js';

export const needsOpenssl = () => needs({ openssl: 'openssl' });

const CONFIGURATION = `
[req]
distinguished_name = names
[names]
[ca]
default_ca = own
[own]
database = index
new_certs_dir = .
certificate = ca.crt
private_key = ca.key
serial = serial
rand_serial = yes
default_md = sha256
default_days = 2
default_crl_days = 2
unique_subject = no
copy_extensions = copy
policy = anything
[anything]
commonName = optional
organizationName = optional
`;

const NEW_KEY = '-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes';
const LONG_AGO = '-startdate 20000101000000Z -enddate 20010101000000Z';

/** `ca` is its certificate, and `caFile` the file of that. */
export function makeAuthority(t, name = 'Test authority') {
  const directory = temporaryDirectory(t);
  const path = (file) => join(directory, file);
  const read = (file) => readFileSync(path(file), 'utf8');
  const openssl = (words, ...more) =>
    execFileSync('openssl', [...words.trim().split(/\s+/), '-config', 'openssl.cnf', ...more], {
      cwd: directory,
      encoding: 'utf8',
      stdio: 'pipe',
    });
  writeFileSync(path('openssl.cnf'), CONFIGURATION);
  writeFileSync(path('index'), '');
  openssl(
    `req -x509 ${NEW_KEY} -keyout ca.key -out ca.crt -days 2 -addext basicConstraints=CA:TRUE`,
    ...['-subj', `/CN=${name}`],
  );

  const files = new WeakMap();
  let count = 0;
  return {
    ca: read('ca.crt'),
    caFile: path('ca.crt'),
    /** Gives `{ cert, key }`. `altNames` is such as 'DNS:localhost,IP:127.0.0.1'. */
    issue(commonName, { altNames, isExpired = false } = {}) {
      const id = ++count;
      const extension = altNames ? `-addext subjectAltName=${altNames}` : '';
      openssl(
        `req -new -utf8 ${NEW_KEY} -keyout ${id}.key -out ${id}.csr ${extension}`,
        ...['-subj', commonName ? `/CN=${commonName}` : '/O=Nameless'],
      );
      openssl(`ca -batch -notext -in ${id}.csr -out ${id}.crt ${isExpired ? LONG_AGO : ''}`);
      const pair = { cert: read(`${id}.crt`), key: read(`${id}.key`) };
      files.set(pair, { cert: path(`${id}.crt`), key: path(`${id}.key`) });
      return pair;
    },
    /** For a server on loopback. */
    issueForServer(options) {
      return this.issue('server', { altNames: 'DNS:localhost,IP:127.0.0.1,IP:::1', ...options });
    },
    /** The paths of what `issue` has given. */
    filesOf: (pair) => files.get(pair),
    /** Gives the list of all that have been revoked. */
    revoke(...pairs) {
      for (const pair of pairs) openssl('ca', '-revoke', files.get(pair).cert);
      return openssl('ca -gencrl');
    },
  };
}
