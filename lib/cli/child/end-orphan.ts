// Run by the guard of child.ts: node end-orphan.js PID STARTED_AT GRACE_MS
import { endTree } from './process-tree.js';

const [pid, startedAt = '', graceMs] = process.argv.slice(2);
await endTree({ pid: Number(pid), startedAt }, Number(graceMs));
