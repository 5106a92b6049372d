// Authentication and credentials, in bytes worked out from the draft's definitions (section 6.2).
import t from 'tap';

import { checkVector, procedures } from '../support/layouts.js';

function vector(name, value, listing) {
  const [procedure, section] = name.split(/[. ]/);
  t.test(name, async (t) => checkVector(t, name, procedures[procedure][section], value, listing));
}

// prettier-ignore
{
vector('CLIENT_AUTH.arguments for GSS', { auth: { type: 'gss', step: 2, service: 1, token: 'tok' } }, `
  00000002 02000000  0 AUTH_GSS
  00000002 02000000  4 CONTINUE_INIT
  00000001 01000000  8 the service: authentication alone
  00000010 10000000 12 token, at 16
  00000003 03000000 16 three bytes
  746f6b   =        20 "tok"`);

vector('CLIENT_AUTH.result for GSS',
  { auth: { type: 'gss', major: 1, minor: 0x0102, token: 'k' }, trusted: true }, `
  00000002 02000000  0 AUTH_GSS
  00000001 01000000  4 major status
  00000102 02010000  8 minor status
  00000018 18000000 12 token, at 24
  01000000 =        16 trusted, one byte, and padding
  00*4     =        20 padding
  00000001 01000000 24 one byte
  6b       =        28 "k"`);

vector("CLIENT_AUTH.arguments for an application's exchange",
  { auth: { type: 'custom', messages: ['a', 'bc'] } }, `
  000003e8 e8030000  0 the type 1000
  00000010 10000000  4 messages, at 16
  00*8     =         8 the rest of the union
  00000002 02000000 16 two of them
  00000010 10000000 20 the first, 16 from the start of the array
  00000018 18000000 24 the second, 24 from there
  00*4     =        28 padding
  00000001 01000000 32 one byte
  61000000 =        36 "a", and padding
  00000002 02000000 40 two bytes
  6263     =        44 "bc"`);

vector("CLIENT_AUTH.result for an application's exchange",
  { auth: { type: 'custom', messages: [] }, trusted: false }, `
  000003e8 e8030000  0 the type 1000
  00000018 18000000  4 messages, at 24
  00*8     =         8 the rest of the union
  00*8     =        16 not trusted, and padding
  00*4     =        24 none`);

vector('REGISTER_CRED.arguments by name', { credentials: { type: 'name', name: 'bob' } }, `
  00000000 =         0 CRED_NAME
  00000010 10000000  4 name, at 16
  00*8     =         8 the rest of the union
  00000003 03000000 16 three bytes
  626f62   =        20 "bob"`);

vector('REGISTER_CRED.arguments by ids',
  { credentials: { type: 'id', uid: 1001, gid: 100, groups: [4, 258] } }, `
  00000001 01000000  0 CRED_ID
  000003e9 e9030000  4 uid
  00000064 64000000  8 gid
  00000010 10000000 12 groups, at 16
  00000002 02000000 16 two of them
  00000004 04000000 20
  00000102 02010000 24`);

vector('REGISTER_CRED.arguments for the default', { credentials: { type: 'default' } }, `
  00000003 03000000  0 CRED_DEFAULT
  00*12    =         4 the union`);

vector('REGISTER_CRED.result', { handle: '\x01\x02\x03\x04' }, '01020304 =');

vector('RELEASE_CRED.arguments', { handle: '\x01\x02\x03\x04' }, '01020304 =');

vector('SECINFO.result',
  { mechanisms: [{ type: 'gss', oid: '\x2a\x86', quality: 0, service: 1 }, { type: 'text' }] }, `
  00000008 08000000  0 secinfo, at 8
  00*4     =         4 padding
  00000002 02000000  8 two entries
  00000002 02000000 12 AUTH_GSS
  00000028 28000000 16 oid, 40 from the start of the array
  00000000 =        20 qop
  00000001 01000000 24 service
  00000001 01000000 28 AUTH_TEXT
  00*12    =        32 the union
  00*4     =        44 padding
  00000002 02000000 48 two bytes
  2a86     =        52`);

vector('SERVER_AUTH.arguments', { type: 1 }, '00000001 01000000');

vector('SERVER_AUTH.result', { id: 'h', password: 'pw' }, `
  00000008 08000000  0 id, at 8
  00000010 10000000  4 password, at 16
  00000001 01000000  8 one byte
  68000000 =        12 "h", and padding
  00000002 02000000 16 two bytes
  7077     =        20 "pw"`);
}
