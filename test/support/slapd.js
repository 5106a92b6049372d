// A real OpenLDAP server on loopback, with the schema that the package ships.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';

import { needs, PROJECT } from './environment.js';
import { freePort, temporaryDirectory, until } from './fixtures.js';

export const SUFFIX = 'dc=dafs,dc=test';
/** It may change everything, but is held to the usual 500 entries for each page of a search. */
export const WRITER = { dn: `cn=writer,${SUFFIX}`, password: 'writer’s (secret)*' };
export const READER = { dn: `cn=reader,${SUFFIX}`, password: 'reader' };
const ADMIN = { dn: `cn=admin,${SUFFIX}`, password: 'admin' };

export const needsSlapd = () => needs({ slapd: 'slapd', 'ldap-utils': 'ldapmodify' });

const base64 = (text) => Buffer.from(text).toString('base64');

const CONTENTS = [
  `dn: ${SUFFIX}\nobjectClass: dcObject\nobjectClass: organization\ndc: dafs\no: dafs\n`,
  ...[WRITER, READER].map(
    ({ dn, password }) =>
      `dn: ${dn}\nobjectClass: person\nsn: test\nuserPassword:: ${base64(password)}\n`,
  ),
].join('\n');

function configurationOf(directory, { id = 1, tls, provider, takesChanges, hasSchema, limits }) {
  const lines = (isWanted, text) => (isWanted ? `${text}\n` : '');
  const replication =
    `olcSyncrepl: rid=1 provider=${provider} searchbase="${SUFFIX}" type=refreshAndPersist ` +
    `retry="1 +" bindmethod=simple binddn="${ADMIN.dn}" credentials=${ADMIN.password}`;
  return `dn: cn=config
objectClass: olcGlobal
olcServerID: ${id}
${lines(tls, `olcTLSCertificateFile: ${tls?.cert}\nolcTLSCertificateKeyFile: ${tls?.key}\nolcSecurity: tls=1`)}
dn: cn=module,cn=config
objectClass: olcModuleList
olcModulePath: /usr/lib/ldap
olcModuleLoad: back_mdb
olcModuleLoad: syncprov

dn: cn=schema,cn=config
objectClass: olcSchemaConfig

${readFileSync('/etc/ldap/schema/core.ldif', 'utf8')}

${lines(hasSchema, readFileSync(`${PROJECT}schema/dafs.ldif`, 'utf8'))}
dn: olcDatabase={1}mdb,cn=config
objectClass: olcMdbConfig
olcDbDirectory: ${directory}/data
olcDbMaxSize: 1073741824
olcDbNoSync: TRUE
olcSuffix: ${SUFFIX}
olcRootDN: ${ADMIN.dn}
olcRootPW: ${ADMIN.password}
olcAccess: to * by dn="${WRITER.dn}" write by users read by anonymous auth
olcLimits: users ${limits}
${lines(provider, replication)}${lines(provider && takesChanges, 'olcMultiProvider: TRUE')}
dn: olcOverlay=syncprov,olcDatabase={1}mdb,cn=config
objectClass: olcSyncProvConfig
olcSpCheckpoint: 1 1
`;
}

function isListening(port) {
  const socket = connect(port, '127.0.0.1');
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/**
 * `tls` has the files of its certificate, and makes it refuse all else. With `provider`, a URL, it
 * replicates that server; with `takesChanges` it then also takes changes itself.
 */
export async function startSlapd(t, options = {}) {
  const settings = { hasSchema: true, limits: 'size.prtotal=unlimited', ...options };
  const port = options.port ?? (await freePort());
  const securePort = options.tls && (await freePort());
  const url = `ldap://127.0.0.1:${port}`;
  const env = { PATH: `${process.env.PATH}:/usr/sbin`, LDAPNOINIT: '1' };
  let child;
  const kill = async () => {
    if (child.exitCode === null && child.kill('SIGKILL')) await once(child, 'exit');
  };
  const directory = temporaryDirectory(t);
  for (const name of ['config', 'data']) mkdirSync(`${directory}/${name}`);
  const load = (database, input) =>
    execFileSync('slapadd', ['-q', '-F', `${directory}/config`, ...database], { input, env });
  load(['-n0'], configurationOf(directory, settings));
  if (!options.provider || options.isFirst)
    load(['-n1', '-w', '-S', `${options.id ?? 1}`], CONTENTS);

  async function start() {
    const urls = securePort ? `${url} ldaps://127.0.0.1:${securePort}` : url;
    child = spawn('slapd', ['-d0', '-F', `${directory}/config`, '-h', urls], {
      env,
      stdio: 'ignore',
    });
    await until(() => {
      if (child.exitCode !== null) throw new Error(`slapd has ended with ${child.exitCode}`);
      return isListening(port);
    });
  }
  await start();
  t.teardown(kill);
  const tool = (name, args, input) =>
    execFileSync(name, ['-x', '-H', url, '-D', ADMIN.dn, '-w', ADMIN.password, ...args], {
      input,
      env,
      encoding: 'utf8',
    });
  return {
    url,
    port,
    securePort,
    cell: `${url}/${SUFFIX}`,
    start,
    kill,
    signal: (name) => child.kill(name),
    /** As an administrator would, with OpenLDAP's own tools. */
    modify: (ldif) => tool('ldapmodify', [], ldif),
    search: (filter) => tool('ldapsearch', ['-LLL', '-o', 'ldif-wrap=no', '-b', SUFFIX, filter]),
  };
}
