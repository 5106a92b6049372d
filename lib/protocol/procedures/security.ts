// Authentication and credentials (draft sections 3.1.1 and 6.2).
import {
  bool8,
  byteString,
  countedArray,
  nothing,
  opaque,
  optional,
  ref,
  struct,
  u32,
  union,
  type ValueOf,
} from '../layout.js';
import { procedure } from '../procedure.js';

/** `custom` is an extension: an application's own exchange. */
export const AuthType = { none: 0, text: 1, gss: 2, default: 3, custom: 1000 } as const;

export const GssStep = { INIT: 1, CONTINUE: 2 } as const;
/** The only one that the draft uses: neither integrity nor privacy. */
export const GSS_SERVICE_AUTH = 1;
export const GSS_CONTINUE_NEEDED = 1;
export const KERBEROS_OID = '\x2a\x86\x48\x86\xf7\x12\x01\x02\x02';
/** Of one authentication. */
export const MAX_AUTH_ROUNDS = 16;

const text = struct({ id: ref(byteString), password: ref(byteString) });
const messages = struct({ messages: ref(countedArray(ref(byteString))) });

export const authRequest = union({
  none: [AuthType.none, nothing],
  text: [AuthType.text, text],
  gss: [AuthType.gss, struct({ step: u32, service: u32, token: ref(byteString) })],
  default: [AuthType.default, nothing],
  custom: [AuthType.custom, messages],
});
export type AuthRequest = ValueOf<typeof authRequest>;

const authResult = union({
  none: [AuthType.none, nothing],
  text: [AuthType.text, nothing],
  gss: [AuthType.gss, struct({ major: u32, minor: u32, token: ref(byteString) })],
  default: [AuthType.default, nothing],
  custom: [AuthType.custom, messages],
});
export type AuthResult = ValueOf<typeof authResult>;

/** It also comes with GSS_CONTINUE_INIT, which asks for another round. */
export const authOutcome = { auth: authResult, trusted: bool8 };

export const CLIENT_AUTH = procedure(
  100,
  'special',
  struct({ auth: authRequest }),
  struct(authOutcome),
);

const credentials = union({
  name: [0, struct({ name: ref(byteString) })],
  id: [1, struct({ uid: u32, gid: u32, groups: ref(countedArray(u32)) })],
  gss: [2, struct({ name: ref(byteString) })],
  default: [3, nothing],
});
export type Credentials = ValueOf<typeof credentials>;

export const credentialHandle = opaque(4);

export const REGISTER_CRED = procedure(
  105,
  'special',
  struct({ credentials }),
  struct({ handle: credentialHandle }),
);

export const RELEASE_CRED = procedure(
  106,
  'special',
  struct({ handle: credentialHandle }),
  nothing,
);

const mechanism = union({
  none: [AuthType.none, nothing],
  text: [AuthType.text, nothing],
  gss: [AuthType.gss, struct({ oid: ref(byteString), quality: u32, service: u32 })],
  default: [AuthType.default, nothing],
  custom: [AuthType.custom, nothing],
});
export type Mechanism = ValueOf<typeof mechanism>;

export const SECINFO = procedure(
  108,
  'special',
  nothing,
  struct({ mechanisms: ref(countedArray(mechanism)) }),
);

/** Only TEXT has a result. */
export const SERVER_AUTH = procedure(109, 'special', struct({ type: u32 }), optional(text));
