// Servers need no shared secret: one that is called believes the caller only after calling back to
// the URL that the repository has for it.
import { randomBytes } from 'node:crypto';

import { DafsError } from '../../base/errors.js';
import { type TlsMaterial } from '../../transport/tls-options.js';
import { type CallName, type InputOf, type Outputs } from './messages.js';
import { Peer } from './peer.js';

const TIMEOUT_MS = 30_000;

/** A server's calls to the others. */
export class Peers {
  /** Whom each is for. */
  private readonly tokens = new Map<string, string>();
  private readonly open = new Set<Peer>();
  private isClosed = false;

  constructor(
    private readonly self: () => { cell: string; url: string },
    private readonly ca: TlsMaterial['ca'],
  ) {}

  /** As any visitor may. */
  ask<Name extends CallName>(
    url: string,
    name: Name,
    input: InputOf<Name>,
    timeoutMs: number,
  ): Promise<Outputs[Name]> {
    return Peer.ask(url, { cell: this.self().cell, ca: this.ca, timeoutMs }, name, input);
  }

  /** As this server. Follow with `hangUp`. */
  async connect(url: string): Promise<Peer> {
    const { cell, url: server } = this.self();
    const token = randomBytes(24).toString('hex');
    this.tokens.set(token, url);
    const settings = { cell, ca: this.ca, timeoutMs: TIMEOUT_MS, as: { server, token } };
    const peer = await Peer.open(url, settings).finally(() => this.tokens.delete(token));
    this.open.add(peer);
    if (!this.isClosed) return peer;
    this.hangUp(peer);
    throw new DafsError('ECANCELED', 'the server is stopping');
  }

  hangUp(peer: Peer): void {
    this.open.delete(peer);
    peer.close();
  }

  /** A token holds once, and only for the server that it was given to. */
  vouchesFor(token: string, to: string): boolean {
    return this.tokens.get(token) === to && this.tokens.delete(token);
  }

  close(): void {
    this.isClosed = true;
    for (const peer of this.open) this.hangUp(peer);
  }
}
