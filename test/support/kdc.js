// A real MIT Kerberos KDC on loopback, with a realm of its own. Nothing in it asks DNS.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { needs } from './environment.js';
import { freePort, temporaryDirectory, until } from './fixtures.js';

export const REALM = 'DAFS.TEST';

export const needsKerberos = () =>
  needs({ 'krb5-kdc': 'krb5kdc', 'krb5-admin-server': 'kadmin.local', 'krb5-user': 'kinit' });

function configurationOf(directory, port, rules) {
  return `
[libdefaults]
  default_realm = ${REALM}
  dns_lookup_kdc = false
  dns_lookup_realm = false
  dns_uri_lookup = false
  dns_canonicalize_hostname = false
  rdns = false
  qualify_shortname = ""
  udp_preference_limit = 1
[realms]
  ${REALM} = {
    kdc = 127.0.0.1:${port}
    kdc_listen = ""
    kdc_tcp_listen = 127.0.0.1:${port}
    database_name = ${directory}/principals
    key_stash_file = ${directory}/stash
    acl_file = /dev/null
    ${[...rules, 'DEFAULT'].map((rule) => `auth_to_local = ${rule}`).join('\n')}
  }
[logging]
  default = FILE:${directory}/log
  kdc = FILE:${directory}/log
`;
}

/**
 * Starts it, and points the environment of this process, and so of its children, at it. Each of
 * `principals` gets a key. `rules` are for `auth_to_local`.
 */
export async function startKdc(t, principals, { rules = [] } = {}) {
  const directory = temporaryDirectory(t);
  const path = (name) => join(directory, name.replaceAll('/', '-'));
  writeFileSync(path('krb5.conf'), configurationOf(directory, await freePort(), rules));
  Object.assign(process.env, {
    KRB5_CONFIG: path('krb5.conf'),
    KRB5_KDC_PROFILE: path('krb5.conf'),
    KRB5CCNAME: `FILE:${path('default.cache')}`,
    KRB5_KTNAME: `FILE:${path('default.keytab')}`,
    KRB5_CLIENT_KTNAME: `FILE:${path('default-client.keytab')}`,
    KRB5RCACHEDIR: directory,
  });
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const run = (command, args, input) => execFileSync(command, args, { env, input, stdio: 'pipe' });
  const administer = (...lines) => run('kadmin.local', [], lines.join('\n'));
  const keytabOf = (principal) => path(`${principal}.keytab`);

  run('kdb5_util', ['create', '-s', '-r', REALM], 'master\nmaster\n');
  administer(
    ...principals.flatMap((each) => [
      `addprinc -randkey ${each}`,
      `ktadd -k ${keytabOf(each)} ${each}`,
    ]),
  );

  let daemon;
  const kdc = {
    directory,
    keytabOf,
    /** Runs commands of kadmin. */
    administer,
    /** Gets a ticket as a person would. Gives the cache that it is in. */
    kinit(principal, cache = `FILE:${path(`${principal}.cache`)}`) {
      run('kinit', ['-k', '-t', keytabOf(principal), '-c', cache, principal]);
      return cache;
    },
    async start() {
      writeFileSync(path('log'), '');
      daemon = spawn('krb5kdc', ['-n'], { env, stdio: 'ignore' });
      await until(() => {
        const log = readFileSync(path('log'), 'utf8');
        if (daemon.exitCode !== null) throw new Error(`the KDC has ended: ${log}`);
        return log.includes('commencing operation');
      });
    },
    async stop() {
      if (daemon.kill('SIGKILL')) await once(daemon, 'exit');
    },
  };
  t.teardown(kdc.stop);
  await kdc.start();
  return kdc;
}
