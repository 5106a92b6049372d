// Which location a client should try first.
import { BlockList, isIP } from 'node:net';

import { parseUrl } from '../../base/url.js';
import { type Namespace } from './namespace.js';

/** In an IPv6 socket's view, an IPv4 network's prefix is longer by this. */
const MAPPED_BITS = 96;

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 4 ? 'ipv4' : 'ipv6';
}

export class Ordering {
  /** The narrowest first. */
  private readonly networks: { site: string; bits: number; list: BlockList }[];
  private readonly serverSites = new Map<string, string | undefined>();

  constructor(private readonly namespace: Namespace) {
    this.networks = namespace
      .all('site')
      .flatMap(({ name, networks }) =>
        networks.map((network) => {
          const [address, prefix] = network.split('/') as [string, string];
          const family = familyOf(address);
          const list = new BlockList();
          list.addSubnet(address, Number(prefix), family);
          return { site: name, bits: Number(prefix) + (family === 'ipv4' ? MAPPED_BITS : 0), list };
        }),
      )
      .sort((a, b) => b.bits - a.bits);
    for (const { url, site } of namespace.all('server'))
      this.serverSites.set(url, site ?? this.siteOf(parseUrl(url).host));
  }

  siteOf(address: string): string | undefined {
    if (isIP(address) === 0) return undefined;
    return this.networks.find(({ list }) => list.check(address, familyOf(address)))?.site;
  }

  siteOfServer(url: string): string | undefined {
    return this.serverSites.get(url);
  }

  /**
   * By the cost from `site`, and then by load. Ties fall by chance, so that clients which ask at the
   * same moment spread out.
   */
  rank<Place extends { server: string }>(
    all: readonly Place[],
    site: string | undefined,
    loadOf: (server: string) => number,
  ): Place[] {
    const ranked = all.map((location) => ({
      location,
      cost: this.costBetween(site, this.serverSites.get(location.server)),
      load: loadOf(location.server),
      lot: Math.random(),
    }));
    // The difference of two infinities is NaN, which is passed over like 0.
    ranked.sort((a, b) => a.cost - b.cost || a.load - b.load || a.lot - b.lot);
    return ranked.map(({ location }) => location);
  }

  private costBetween(from: string | undefined, to: string | undefined): number {
    if (from === undefined || to === undefined) return Infinity;
    return from === to ? 0 : (this.namespace.link(from, to)?.cost ?? Infinity);
  }
}
