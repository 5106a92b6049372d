// Runs servers and clients as they are deployed, and on paths that fail, in a second QEMU guest.
// It takes long, so its name makes it start early.
import t from 'tap';

import { runInGuest } from './support/guest.js';
import { needsKerberos } from './support/kdc.js';

const command = 'node test/verbs/deployed-in-guest.js';
await runInGuest(t, 'deployed on soft-RoCE', command, needsKerberos());
