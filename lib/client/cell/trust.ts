// A server can name any other as a location, so credentials go only where the caller has said.
import { BlockList, isIP } from 'node:net';

import { DafsError } from '../../base/errors.js';
import { type DafsUrl, formatUrl, parseUrl } from '../../base/url.js';
import type { ClientSettings } from '../options.js';

export const TRUST_RULE = 'a host, host:port, *.domain, a network like 10.1.0.0/16, or a URL';

type Rule = (server: DafsUrl) => boolean;

function networkRule(address: string, bits: number): Rule {
  const familyOf = (each: string): 'ipv4' | 'ipv6' => (isIP(each) === 4 ? 'ipv4' : 'ipv6');
  const network = new BlockList();
  network.addSubnet(address, bits, familyOf(address));
  return ({ host }) => isIP(host) !== 0 && network.check(host, familyOf(host));
}

/** Throws if the text is no rule. */
function ruleOf(text: string): Rule {
  if (text === '*') return () => true;
  const [, address = '', bits] = /^([^/]+)\/(\d+)$/.exec(text) ?? [];
  if (isIP(address) !== 0) return networkRule(address, Number(bits));
  if (/^\*(\.[\w-]+)+$/.test(text)) return ({ host }) => host.endsWith(text.slice(1).toLowerCase());
  const isUrl = text.includes('://');
  const bare = isIP(text) === 6 ? `[${text}]` : text;
  const named = parseUrl(isUrl ? text : `dafs://${bare}`);
  if (named.user !== undefined || named.path.length > 1 || /[*,]/.test(named.host))
    throw new DafsError('EINVAL');
  const hasPort = isUrl || /:\d+$/.test(bare);
  return ({ host, port, isSecure }) =>
    host === named.host &&
    (!hasPort || port === named.port) &&
    (!isUrl || isSecure === named.isSecure);
}

export function isTrustRule(text: string): boolean {
  try {
    ruleOf(text);
    return true;
  } catch {
    return false;
  }
}

/** Why a client that began at `home` may not go to `server`, if it may not. */
export function distrustOf(
  server: DafsUrl,
  home: DafsUrl,
  { auth, tls, trust }: ClientSettings,
): DafsError | undefined {
  const url = formatUrl(server.host, server.port, server.isSecure);
  const rules = trust.filter((text) => ruleOf(text)(server));
  const remedy = `add ${url} to the option 'trust' (--trust)`;
  if (home.isSecure && !server.isSecure && !rules.some((text) => text.includes('://')))
    return new DafsError('EAUTH', `the files are on a server without TLS; to go there, ${remedy}`);
  const proofs = [auth.password, auth.kerberos, auth.authenticate, tls.cert];
  if (rules.length > 0 || proofs.every((proof) => proof === undefined)) return undefined;
  return new DafsError(
    'EAUTH',
    `the files are on a server that is not trusted with these credentials; ${remedy}`,
  );
}
