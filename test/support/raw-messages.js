// The raw peer's headers, procedures and statuses. To add a procedure, add a row to TABLE.
import { fletcher, layout, padded } from './raw-codec.js';

export const BYTE_ORDERS = ['little', 'big'];
export const REQUEST_MAGIC = 0x44414653;
export const RESPONSE_MAGIC = 0x44414652;
export const Auth = { NONE: 0, TEXT: 1, GSS: 2, DEFAULT: 3, CUSTOM: 1000 };
export const Chain = { FORWARD: 0x01, BACK: 0x02, SAVE: 0x04, HANDLE: 0x08, STATE_ID: 0x10 };

const COMMON = 'magic:u32@0 version:u32@4 stream:u16@12 sequence:u16@14 analyzer:o64@16';
export const REQUEST_HEADER = layout(`${COMMON} desiredCredits:u16@8 chainFlags:u16@10
  checksum:sum@24 credential:u32@28 procedure:u32@32 length:u32@36`);
export const RESPONSE_HEADER = layout(`${COMMON} targetCredits:u16@8 conditions:u16@10
  checksum:sum@24 status:u32@28 length:u32@32 reserved:u32@36`);

const terms = (start) =>
  `checksums responseCache maxCredentials maxRequestBytes maxResponseBytes credits
   inlineWriteHeaderBytes backControlChannel rdmaReadChannel`
    .match(/\w+/g)
    .map((name, index) => `${name}:u32@${start + 4 * index}`)
    .join(' ');
const CONNECT = `${terms(0)} fenceId:string@36 clientName:string@40 clientVerifier:o64@48`;
const CONNECTED = `sessionId:o64@0 clientId:o64@8 ${terms(16)}`;
const authRequest = (at) =>
  `auth:u32@${at} user:string@${at + 4}?1 password:string@${at + 8}?1 step:u32@${at + 4}?2
   service:u32@${at + 8}?2 token:string@${at + 12}?2 messages:strings@${at + 4}?1000`;
const authResult = (at) =>
  `auth:u32@${at} major:u32@${at + 4}?2 minor:u32@${at + 8}?2 token:string@${at + 12}?2
   messages:strings@${at + 4}?1000 trusted:u8@${at + 16}`;
const RANGE = 'file:fh@0 stateId:o64@64 position:u64@72 length:u32@80';
const WRITTEN = 'length:u32@0 stability:u32@4 verifier:o64@8';
const APPEND = 'file:fh@0 stateId:o64@64 stability:u32@72 length:u32@76';
const APPENDED = 'position:u64@0 verifier:o64@8 stability:u32@16';
const PAGE =
  'file:fh@0 cookie:big@64 verifier:o64@72 nameBytes:u32@80 maxBytes:u32@84 wanted:big@88';
const TRANSACTION = 'sessionId:o64@0 stream:u16@8 sequence:u16@10 procedure:u32@12';
const CONFLICT =
  'clientId:o64@0 owner:string@8 clientName:string@12 position:u64@16 length:big@24 type:u32@32';

/** Number, arguments, results; and the results of a failure, if they are others. */
const TABLE = {
  CLIENT_AUTH: [100, authRequest(0), authResult(0)],
  CLIENT_CONNECT: [101, CONNECT, CONNECTED],
  CLIENT_CONNECT_AUTH: [102, `${CONNECT} ${authRequest(56)}`, `${CONNECTED} ${authResult(52)}`],
  CONNECT_BIND: [
    103,
    `sessionId:o64@0 use:u16@8 maxRequestBytes:u32@12 maxResponseBytes:u32@16
     credits:u32@20 ${authRequest(24)}`,
    `maxRequestBytes:u32@0 maxResponseBytes:u32@4 credits:u32@8 ${authResult(12)}`,
  ],
  DISCONNECT: [104, '', ''],
  REGISTER_CRED: [
    105,
    'auth:u32@0 name:string@4?0 uid:u32@4?1 gid:u32@8?1 groups:numbers@12?1',
    'handle:u32@0',
  ],
  RELEASE_CRED: [106, 'handle:u32@0', ''],
  SECINFO: [108, '', 'mechanisms:mechanisms@0'],
  SERVER_AUTH: [109, 'auth:u32@0', 'text:rest@0'],
  CHECK_RESPONSE: [110, TRANSACTION, ''],
  FETCH_RESPONSE: [111, TRANSACTION, ''],
  DISCARD_RESPONSES: [112, 'sessionId:o64@0', ''],
  ACCESS: [113, 'file:fh@0 access:u32@64', 'supported:u32@0 access:u32@4'],
  CACHE_HINT: [114, 'file:fh@0 position:u64@64 length:u32@72 pattern:u32@76 hint:u32@80', ''],
  CLOSE: [115, 'file:fh@0 stateId:o64@64', ''],
  COMMIT: [116, 'file:fh@0 position:u64@64 length:u32@72', 'verifier:o64@0'],
  CREATE: [
    117,
    'file:fh@0 name:string@64 type:u32@68 target:string@72 device:spec@72 attributes:attributes@88',
    'file:fh@0 changeInfo:cinfo@64',
  ],
  DELEGPURGE: [118, '', ''],
  DELEGRETURN: [119, 'stateId:o64@0', ''],
  GET_FSATTR: [122, 'file:fh@0 wanted:big@64', 'attributes:fsattributes@0'],
  GET_ROOT_HANDLE: [123, '', 'file:fh@0'],
  GETATTR_INLINE: [124, 'file:fh@0 wanted:big@64', 'attributes:attributes@0'],
  GETATTR_DIRECT: [125, 'file:fh@0 wanted:big@64 buffer:dob@72', 'checksum:sum@0'],
  LINK: [126, 'source:fh@0 file:fh@64 name:string@128', 'changeInfo:cinfo@0'],
  LOCK: [
    127,
    'file:fh@0 type:u32@64 options:u32@68 stateId:o64@72 position:big@80 length:big@88',
    '',
    CONFLICT,
  ],
  LOCKT: [128, 'file:fh@0 type:u32@64 owner:string@68 position:big@72 length:big@80', '', CONFLICT],
  LOCKU: [129, 'file:fh@0 type:u32@64 stateId:o64@72 position:big@80 length:big@88', ''],
  LOOKUP: [130, 'file:fh@0 path:path@64', 'file:fh@0 namesFound:u32@64'],
  LOOKUPP: [131, 'file:fh@0', 'file:fh@0'],
  NULL: [132, '', ''],
  NVERIFY: [133, 'file:fh@0 attributes:attributes@64', ''],
  OPEN: [
    134,
    `claim:u32@0 file:fh@8 path:path@72 create:u32@88 createMode:u32@96 attributes:attributes@104
     verifier:o64@104 denyDelete:u32@112 owner:string@116 access:u32@120 deny:u32@124
     shareKeyType:u32@128 shareKey:big@136`,
    `file:fh@0 stateId:o64@64 changeInfo:cinfo@72 namesFound:u32@96 flags:u32@100
     delegation:u32@104 delegationBody:o320@112`,
  ],
  OPEN_DOWNGRADE: [
    135,
    'file:fh@0 stateId:o64@64 access:u32@72 deny:u32@76 shareKeyType:u32@80 shareKey:big@88',
    '',
  ],
  OPENATTR: [136, 'file:fh@0', 'file:fh@0'],
  READ_INLINE: [137, `${RANGE} hint:u32@84`, 'endOfFile:u32@0 length:u32@4 data:rest@8'],
  READ_DIRECT: [
    138,
    `${RANGE} hint:u32@84 buffers:dobs@88`,
    'endOfFile:u32@0 length:u32@4 checksum:sum@8',
  ],
  READDIR_INLINE: [139, PAGE, 'verifier:o64@0 ended:u32@8 entries:entries@12'],
  READDIR_DIRECT: [140, `${PAGE} buffers:dobs@96`, 'verifier:o64@0 ended:u32@8 checksum:sum@12'],
  READLINK_INLINE: [141, 'file:fh@0', 'target:string@0'],
  READLINK_DIRECT: [142, 'file:fh@0 buffer:dob@64', 'checksum:sum@0'],
  REMOVE: [143, 'file:fh@0 name:string@64 mode:u32@68', 'changeInfo:cinfo@0'],
  RENAME: [
    144,
    'source:fh@0 file:fh@64 oldName:string@128 name:string@132',
    'source:cinfo@0 target:cinfo@24',
  ],
  SETATTR_INLINE: [145, 'file:fh@0 stateId:o64@64 attributes:attributes@72', 'changed:big@0'],
  SETATTR_DIRECT: [146, 'file:fh@0 stateId:o64@64 checksum:sum@72 buffer:dob@80', 'changed:big@0'],
  VERIFY: [147, 'file:fh@0 attributes:attributes@64', ''],
  BATCH_SUBMIT: [
    148,
    'requests:requests@0 windowUs:u32@4 completionsPerNotice:u32@8 synchronous:u8@12',
    'completions:completions@0',
  ],
  WRITE_INLINE: [149, `${RANGE} stability:u32@84 padded:u32@88 hint:u32@92 data:rest@96`, WRITTEN],
  WRITE_DIRECT: [
    150,
    `${RANGE} stability:u32@84 hint:u32@88 checksum:sum@92 buffers:dobs@96`,
    WRITTEN,
  ],
  APPEND_INLINE: [156, `${APPEND} padded:u32@80 hint:u32@84 data:rest@88`, APPENDED],
  APPEND_DIRECT: [157, `${APPEND} hint:u32@80 checksum:sum@84 buffer:dob@88`, APPENDED],
  GET_FENCING_LIST: [158, 'file:fh@0', 'ids:strings@0'],
  SET_FENCING_LIST: [159, 'file:fh@0 object:u32@64 access:u32@68 update:u32@72 ids:strings@76', ''],
  HURRY_UP: [160, 'id:u64@0', ''],
  UNKNOWN: [999, '', ''],
  GET_TRANSPORTS: [
    1000,
    '',
    'token:o128@0 proof:o128@16 socketId:o128@32 rdmaPort:u32@48 rdmaProblem:string@52',
  ],
  CLAIM_TRANSPORT: [1001, 'token:o128@0', 'proof:o128@0'],
  PROBE_PATH: [1023, 'length:u32@0 data:rest@4', 'length:u32@0 data:rest@4'],
  CANCEL: [1002, 'id:u64@0', ''],
  ALLOCATE: [1016, 'file:fh@0 stateId:o64@64 position:u64@72 length:u64@80 keepsSize:u32@88', ''],
  FIND_DATA: [1003, 'file:fh@0 stateId:o64@64 position:u64@72', 'start:u64@0 end:u64@8'],
  AWAIT_TURN: [1005, '', 'stateIds:stateIds@0'],
  RECLAIM_COMPLETE: [
    1006,
    '',
    'leaseMs:u32@0 transferBytes:u32@4 batchRequests:u32@8 registeredBytes:u64@16',
  ],
  RECALL_HANDLE: [1007, 'file:fh@0 path:path@64', 'verifier:o64@0'],
  LIST_LOCKS: [1008, 'file:fh@0 skip:u32@64', 'ended:u32@0 locks:locks@4'],
  CHANGE_FENCING_LIST: [1009, 'file:fh@0 object:u32@64 allow:strings@68 deny:strings@72', ''],
  INVITE_SIDE: [1010, '', 'token:o128@0 proof:o128@16'],
  JOIN_SIDE: [1011, 'token:o128@0', 'proof:o128@0 messageBytes:u32@16 transferBytes:u32@20'],
  END_SIDE: [1012, 'token:o128@0', ''],
  GRANT_PASS: [1013, 'file:fh@0 stateId:o64@64 access:u32@72', 'pass:o64@0 verifier:o64@8'],
  REVOKE_PASS: [1014, 'pass:o64@0', ''],
  COUNT_SIDES: [1015, '', 'reads:u64@0 bytesRead:u64@8 writes:u64@16 bytesWritten:u64@24'],
  LOCATE: [1017, 'revision:u64@0 path:path@8', 'root:fh@0 revision:u64@64 isOutdated:u32@72'],
  FIND_FILESET: [1018, 'id:string@0', 'id:string@4 name:string@8 isReplica:u32@12'],
  FOLLOW_HANDLE: [1019, 'file:fh@0 version:o128@64 path:path@80', 'file:fh@0 verifier:o64@64'],
  JOIN_CELL: [1020, 'cell:string@0 server:string@4 token:string@8', ''],
  GET_ACTIVITY: [1022, 'buffer:dob@0 watchMs:u32@16', 'checksum:sum@0'],
  CELL_CALL: [1021, 'buffer:dob@0 length:u32@16 isLast:u32@20', 'length:u32@0 isLast:u32@4'],
};

export const PROCEDURES = Object.fromEntries(
  Object.entries(TABLE).map(([name, [number, input, result, failure = result]]) => [
    name,
    { name, number, arguments: layout(input), result: layout(result), failure: layout(failure) },
  ]),
);

const statuses = (text) =>
  Object.fromEntries([...text.matchAll(/(\d+) (\w+)/g)].map(([, n, name]) => [name, Number(n)]));

/** Draft section 7. */
export const DRAFT_STATUS = statuses(`
  0 OK, 1 PERM, 2 NOENT, 5 IO, 6 NXIO, 13 ACCES, 17 EXIST, 18 XDEV, 19 NODEV, 20 NOTDIR, 21 ISDIR,
  22 INVAL, 27 FBIG, 28 NOSPC, 30 ROFS, 31 MLINK, 63 NAMETOOLONG, 66 NOTEMPTY, 69 DQUOT, 70 STALE,
  10001 BADHANDLE, 10003 BAD_COOKIE, 10004 NOTSUPP, 10005 TOOSMALL, 10006 SERVERFAULT,
  10007 BADTYPE, 10008 DELAY, 10009 SAME, 10010 DENIED, 10011 EXPIRED, 10012 LOCKED, 10013 GRACE,
  10014 FHEXPIRED, 10015 SHARE_DENIED, 10016 WRONGSEC, 10017 CLID_INUSE, 10018 RESOURCE,
  10019 MOVED, 10020 NOFILEHANDLE, 10021 MINOR_VERS_MISMATCH, 10022 STALE_CLIENTID,
  10023 STALE_STATEID, 10024 OLD_STATEID, 10025 BAD_STATEID, 10026 BAD_SEQID, 10027 NOT_SAME,
  10028 LOCK_RANGE, 10029 SYMLINK, 10030 READDIR_NOSPC, 10031 LEASE_MOVED,
  15002 ILLEGAL_PROT, 15003 ILLEGAL_STATE, 15004 UNKNOWN_SESSION, 15005 NOXID_MATCH,
  15006 NOT_AUTHORIZED, 15007 NOT_FOUND, 15008 RDMA_READ_CHANNEL_UNUSABLE, 15009 CHAIN_FORM,
  15010 CHAIN_BROKEN, 15011 GSS_CONTINUE_INIT, 15012 BAD_SESSION, 15013 NO_CREDS,
  15014 CRHAND_CONFLICT, 15015 DENYDISP_CONFLICT, 15016 DENYDISP_NOTSUPP, 15017 KEY_MISMATCH,
  15018 WRITE_TOOBIG, 15019 BACK_CHANNEL_UNUSABLE, 15020 CHKSUM`);

/** With those that docs/protocol.md numbers. */
export const STATUS = {
  ...DRAFT_STATUS,
  ...statuses(`
    1000 NOT_AUTHENTICATED, 1001 NO_PARTIAL_INFO, 1002 WHOA_COWBOY, 1003 BATCH_REQUEST_NOT_FOUND,
    1004 LOCK_BROKEN, 1005 FENCED, 1006 IN_DOUBT, 1007 CLID_TAKEN, 1008 NEEDS_CERTIFICATE,
    1009 SESSION_LIMIT, 1010 OPEN_LIMIT, 1011 LOCK_LIMIT, 1012 DEPTH_LIMIT, 1013 CREDENTIAL_LIMIT`),
};

/** The number itself, if it has no name. */
export const statusName = (number) =>
  Object.keys(STATUS).find((name) => STATUS[name] === number) ?? number;

export function checksumOfMessage(message, little) {
  return fletcher(Buffer.from(message).fill(0, 24, 28), little);
}

/** A padded message. `fields` may state a wrong length. */
export function buildMessage(header, fields, body, { little, checksums }) {
  const tail = padded(body);
  const head = header.encode({ version: 1, length: 40 + tail.length, ...fields }, little);
  const message = Buffer.concat([head, tail]);
  if (checksums) checksumOfMessage(message, little).copy(message, 24);
  return message;
}

/** What is wrong with a message, of the things that hold in both directions. */
export function flawsOf(message, fields, { little, checksums, maxBytes }) {
  const checksum = checksums ? checksumOfMessage(message, little) : Buffer.alloc(4);
  return [
    fields.length !== message.length && `it has ${message.length} bytes, not ${fields.length}`,
    message.length % 8 !== 0 && 'it is not padded',
    message.length > maxBytes && `it has ${message.length} bytes, and ${maxBytes} were agreed`,
    !fields.checksum.equals(checksum) && 'its checksum is wrong',
  ].filter(Boolean);
}

/** For `tamper`: flips one bit of a finished message. */
export const flipBit = (at) => (message) => {
  message[at] ^= 1;
  return message;
};
