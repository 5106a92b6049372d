// The `struct Slot` of failing-calls.c, as far as the server's own process must know it.
import { readSync } from 'node:fs';

export const SLOT_BYTES = 64;
const HAS_FIRED_AT = 16;

/** Whether the slot's failure has been injected. `control` is a descriptor of that file. */
export function hasFired(control, index) {
  const flag = Buffer.alloc(4);
  readSync(control, flag, 0, flag.length, index * SLOT_BYTES + HAS_FIRED_AT);
  return flag.readInt32LE() !== 0;
}
