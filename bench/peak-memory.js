// For `node --import`: prints the most memory that the process had, in bytes, as it ends.
import { readFileSync, writeSync } from 'node:fs';

// Not getrusage(): its figure is inherited, and may be that of the parent.
process.on('exit', () => {
  const [, kibibytes] = /^VmHWM:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'utf8')) ?? [];
  writeSync(1, `${Number(kibibytes) * 1024}\n`);
});
