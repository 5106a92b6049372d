import { BlockList, isIP } from 'node:net';

/** What is known of the other end of a connection, without taking its word. */
export interface Peer {
  /** Its user id as the kernel reports it, if it is on this host. */
  readonly user?: number | undefined;
  /** On shm, its groups, the main one first. */
  readonly groups?: readonly number[] | undefined;
  /** Unless it came over shm. */
  readonly address?: string | undefined;
  /** It has come over TLS, or has moved from there to shm. */
  readonly hasTls?: boolean;
  /** The common name in its certificate, if that has been verified. */
  readonly certificate?: string | undefined;
}

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

export function isLoopback(address: string): boolean {
  const version = isIP(address);
  return version !== 0 && LOOPBACK.check(address, version === 6 ? 'ipv6' : 'ipv4');
}

/** Whom to hold responsible before it has authenticated: a local user, or another host. */
export function sourceOf({ user, address = '' }: Peer): string {
  return user === undefined ? address : `uid:${user}`;
}
