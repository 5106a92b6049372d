// Connection management (draft section 6.2), and our extension for changing transport.
import { createHash } from 'node:crypto';

import {
  bool32,
  byteString,
  nothing,
  opaque,
  ref,
  struct,
  u16,
  u32,
  type ValueOf,
  withData,
} from '../layout.js';
import { procedure } from '../procedure.js';
import { verifier } from '../types.js';
import { authOutcome, authRequest } from './security.js';

/** What the client asks for, with zero for the server's default, and what the server decides. */
const terms = {
  checksums: bool32,
  responseCache: bool32,
  maxCredentials: u32,
  maxRequestBytes: u32,
  maxResponseBytes: u32,
  credits: u32,
  inlineWriteHeaderBytes: u32,
  backControlChannel: bool32,
  rdmaReadChannel: bool32,
};
export type Terms = { [Name in keyof typeof terms]: ValueOf<(typeof terms)[Name]> };

/** Of a client's name, its fence id and an open's owner. */
export const MAX_ID_BYTES = 1024;

const connectArguments = {
  ...terms,
  fenceId: ref(byteString),
  clientName: ref(byteString),
  clientVerifier: verifier,
};
const connectResult = { sessionId: opaque(8), clientId: opaque(8), ...terms };

export const CLIENT_CONNECT = procedure(
  101,
  'special',
  struct(connectArguments),
  struct(connectResult),
);

export const CLIENT_CONNECT_AUTH = procedure(
  102,
  'special',
  struct({ ...connectArguments, auth: authRequest }),
  struct({ ...connectResult, ...authOutcome }),
);

export const BACK_CONTROL_CHANNEL = 1;

const channelTerms = { maxRequestBytes: u32, maxResponseBytes: u32, credits: u32 };

export const CONNECT_BIND = procedure(
  103,
  'special',
  struct({ sessionId: opaque(8), use: u16, ...channelTerms, auth: authRequest }),
  struct({ ...channelTerms, ...authOutcome }),
);

export const DISCONNECT = procedure(104, 'special', nothing, nothing);

export const NULL = procedure(132, 'simple', nothing, nothing);

export const TOKEN_BYTES = 16;
const token = opaque(TOKEN_BYTES);

/** Asks, before connecting, which other transports the server offers. */
export const GET_TRANSPORTS = procedure(
  1000,
  'special',
  nothing,
  struct({ token, proof: token, socketId: token, rdmaPort: u32, rdmaProblem: ref(byteString) }),
);

/** Shows the one-time token on the new transport. The proof shows that it is the same server. */
export const CLAIM_TRANSPORT = procedure(
  1001,
  'special',
  struct({ token }),
  struct({ proof: token }),
);

const probe = withData(struct({ length: u32 }));

/** The server sends the data back. Both messages may be as long as the transport allows. */
export const PROBE_PATH = procedure(1023, 'special', probe, probe);

/**
 * Only shm gets the proof itself. Or whoever had the name of the server's socket on the client's
 * host could take the token to the real server over the network, and come back with the answer.
 */
export function proofOn(transport: string, proof: string): string {
  if (transport === 'shm') return proof;
  return createHash('sha256').update(proof, 'latin1').digest('binary').slice(0, TOKEN_BYTES);
}

/** The abstract Unix socket of the server with this id. A server cannot name any other socket. */
export function socketNameOf(socketId: string): string {
  return `@dafs-${Buffer.from(socketId, 'latin1').toString('hex')}`;
}
