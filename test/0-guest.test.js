// Runs the transport suites on a real verbs device: soft-RoCE, in a QEMU guest.
// It takes the longest, so its name makes it start first.
import t from 'tap';

import { runInGuest } from './support/guest.js';

await runInGuest(t, 'on soft-RoCE', 'PARITY_RUNS=2 node test/verbs/in-guest.js');
