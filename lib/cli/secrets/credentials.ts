// How a command proves who it is, and whom it trusts, for each of its servers.
import { type Command, Option } from 'commander';

import { DafsError, invalidValue, printable } from '../../base/errors.js';
import { Gate } from '../../base/gate.js';
import { type DafsUrl, formatUrl, withoutSecrets } from '../../base/url.js';
import { isTrustRule, TRUST_RULE } from '../../client/cell/trust.js';
import type { ConnectOptions } from '../../client/options.js';
import { readNamedFile, readPem } from '../named-file.js';
import { collect } from '../values.js';
import { checkedPassword, passwordOnFirstLine, typedPassword } from './password.js';

export interface CredentialFlags {
  passwordFrom?: string;
  allowCleartext?: boolean;
  kerberos?: boolean;
  tlsCa?: string;
  tlsCert?: string;
  tlsKey?: string;
  trust?: string[];
}

/** It may have to ask the user. */
export type Login = (
  signal: AbortSignal,
) => Promise<Pick<ConnectOptions, 'auth' | 'tls' | 'trust'>>;

/** An empty variable is one that is not set. */
export function variable(name: string): string | undefined {
  return process.env[name] === '' ? undefined : process.env[name];
}

/** Not left to commander, for which DAFS_ALLOW_CLEARTEXT=0 would allow it. */
function isOn(name: string): boolean {
  const value = variable(name) ?? '0';
  if (/^(1|true|yes|on)$/i.test(value)) return true;
  if (/^(0|false|no|off)$/i.test(value)) return false;
  throw invalidValue(`${name} must be 1 or 0`);
}

export function addCredentialOptions(command: Command): Command {
  const options = {
    '--password-from <file>': "its first line is the password of a URL's user",
    '--allow-cleartext': 'send a password to another host also without TLS',
    '--kerberos': "use kinit's tickets, for URLs that name no user",
    '--tls-ca <file>': "for dafs+tls://: trust these authorities, and not Node's own",
    '--tls-cert <file>': 'for dafs+tls://: show this certificate',
    '--tls-key <file>': 'the key of that certificate',
  };
  for (const [flags, description] of Object.entries(options)) {
    const name = new Option(flags).name().replaceAll('-', '_').toUpperCase();
    command.option(flags, `${description} (env: DAFS_${name})`);
  }
  const trust =
    "a cell's other servers that may have the credentials, with commas: hosts, *.domain or networks (env: DAFS_TRUST)";
  return command.option('--trust <servers>', trust, collect);
}

function trustOf(flags: CredentialFlags): string[] {
  const lists = flags.trust ?? [variable('DAFS_TRUST') ?? []].flat();
  const rules = lists.flatMap((list) => list.split(',')).map((rule) => rule.trim());
  const wrong = rules.find((rule) => !isTrustRule(rule));
  if (wrong === undefined) return rules;
  throw invalidValue(`--trust: '${printable(withoutSecrets(wrong))}' is not ${TRUST_RULE}`);
}

function givenPassword({ passwordFrom }: CredentialFlags): string | undefined {
  const read = (path: string | undefined, source: string): string | undefined =>
    path === undefined ? undefined : passwordOnFirstLine(readNamedFile(path, source), path);
  const password = variable('DAFS_PASSWORD');
  return (
    read(passwordFrom, '--password-from') ??
    (password && checkedPassword(password, 'DAFS_PASSWORD')) ??
    read(variable('DAFS_PASSWORD_FROM'), 'DAFS_PASSWORD_FROM')
  );
}

function tlsOf({ tlsCa, tlsCert, tlsKey }: CredentialFlags): ConnectOptions['tls'] {
  const read = (flagged: string | undefined, part: string): string | undefined => {
    if (flagged !== undefined) return readPem(flagged, `--tls-${part}`);
    const name = `DAFS_TLS_${part.toUpperCase()}`;
    const path = variable(name);
    return path && readPem(path, name);
  };
  const tls = { ca: read(tlsCa, 'ca'), cert: read(tlsCert, 'cert'), key: read(tlsKey, 'key') };
  if ((tls.cert === undefined) !== (tls.key === undefined))
    throw invalidValue('--tls-cert and --tls-key need each other');
  if (/^(-----BEGIN |Proc-Type: 4,)ENCRYPTED/m.test(tls.key ?? ''))
    throw invalidValue('--tls-key: the key has a passphrase; take that off with `openssl pkey`');
  return tls;
}

export class Credentials {
  // Each file is read once, since it may be a pipe, and only if some URL needs it.
  private tls: ConnectOptions['tls'];
  private password: string | undefined;
  private readonly terminal = new Gate();

  constructor(
    private readonly flags: CredentialFlags,
    private readonly beforeAsking: () => void,
  ) {}

  /** Throws at once for a flag that cannot be used, so that the command has done nothing yet. */
  loginAt(url: DafsUrl): Login {
    const { flags } = this;
    const tls = url.isSecure ? (this.tls ??= tlsOf(flags)) : undefined;
    const trust = trustOf(flags);
    if (url.user === undefined) {
      const kerberos = flags.kerberos ?? isOn('DAFS_KERBEROS');
      return () => Promise.resolve({ tls, trust, auth: { kerberos } });
    }
    const allowCleartext = flags.allowCleartext ?? isOn('DAFS_ALLOW_CLEARTEXT');
    const given = (this.password ??= givenPassword(flags));
    return async (signal) => {
      const password = given ?? (await this.terminal.alone(() => this.ask(url, signal)));
      return { tls, trust, auth: { password, allowCleartext } };
    };
  }

  private async ask(url: DafsUrl, signal: AbortSignal): Promise<string> {
    const { askUnseen } = await import('./prompt.js');
    const whose = `${url.user ?? ''} at ${formatUrl(url.host, url.port, url.isSecure)}`;
    this.beforeAsking();
    const [typed] = (await askUnseen([`Password of ${printable(whose)}: `], signal)) ?? [];
    if (typed) return typedPassword(typed);
    const other = this.flags.kerberos ? ', or for Kerberos leave the user out of the URL' : '';
    const reason = `the user needs a password; set DAFS_PASSWORD, or give --password-from${other}`;
    throw new DafsError('EAUTH', reason);
  }
}
