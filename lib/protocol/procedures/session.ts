// Connection management (draft section 6.2), and our extension for changing transport.
import {
  bool32,
  bool8,
  byteString,
  nothing,
  opaque,
  ref,
  struct,
  u16,
  u32,
  union,
  type ValueOf,
} from '../layout.js';
import { procedure } from '../procedure.js';
import { verifier } from '../types.js';

const authRequest = union({
  none: [0, nothing],
  text: [1, struct({ id: ref(byteString), password: ref(byteString) })],
  gss: [2, struct({ step: u32, service: u32, token: ref(byteString) })],
  default: [3, nothing],
});
export type AuthRequest = ValueOf<typeof authRequest>;

const authResult = union({
  none: [0, nothing],
  text: [1, nothing],
  gss: [2, struct({ major: u32, minor: u32, token: ref(byteString) })],
  default: [3, nothing],
});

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
const authOutcome = { auth: authResult, trusted: bool8 };

export const CLIENT_AUTH = procedure(
  100,
  'special',
  struct({ auth: authRequest }),
  struct(authOutcome),
);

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

/** The abstract Unix socket of the server with this id. A server cannot name any other socket. */
export function socketNameOf(socketId: string): string {
  return `@dafs-${Buffer.from(socketId, 'latin1').toString('hex')}`;
}
