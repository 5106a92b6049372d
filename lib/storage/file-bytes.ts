// Reading and writing for the server's own purposes, with the bytes in JavaScript.
import { refuseOnError, refuseUnless, Status } from '../protocol/status.js';
import { type FileHandle, MAX_TRANSFER_BYTES } from '../protocol/types.js';
import { getUint64 } from '../protocol/wire.js';
import { completed } from '../transport/engine.js';
import { runsAsGroup, SET_GROUP_ID, SET_USER_ID } from './mode-bits.js';
import { AT_END, type Store, type StoreFile } from './store.js';

export async function sizeOf(store: Store, file: FileHandle): Promise<number> {
  return Number((await store.lookUp(file, [])).attributes.size);
}

/** Before the server writes what a user has chosen: root's own writes would leave these bits set. */
export async function dropSetId(store: Store, file: FileHandle): Promise<void> {
  if (process.geteuid?.() !== 0) return;
  const { mode = 0 } = (await store.lookUp(file, [])).attributes;
  const bits = SET_USER_ID | (runsAsGroup(mode) ? SET_GROUP_ID : 0);
  if ((mode & bits) !== 0) await store.setAttributes(file, { mode: mode & ~bits });
}

/** Short only at the end of the file. */
export async function readBytes(
  file: Pick<StoreFile, 'readInline'>,
  position: number,
  length: number,
): Promise<Buffer> {
  const parts: Buffer[] = [];
  for (let done = 0; done < length;) {
    const { error, data } = await completed(
      file.readInline.bind(file, position + done, Math.min(length - done, MAX_TRANSFER_BYTES)),
      ({ error, memory, payloadAt, payloadBytes }) => ({
        error,
        data: Buffer.from(memory.bytes.subarray(payloadAt, payloadAt + payloadBytes)),
      }),
    );
    refuseOnError(error);
    if (data.length === 0) break;
    parts.push(data);
    done += data.length;
  }
  return Buffer.concat(parts);
}

export async function writeBytes(
  file: Pick<StoreFile, 'writeInline'>,
  position: number,
  data: Uint8Array,
): Promise<void> {
  for (let done = 0; done < data.length;) {
    const { error, value } = await completed(
      file.writeInline.bind(file, position + done, data.subarray(done, done + MAX_TRANSFER_BYTES)),
      (outcome) => ({ ...outcome }),
    );
    refuseOnError(error);
    refuseUnless(value > 0, Status.IO);
    done += value;
  }
}

/** All of it or none, unless the Refusal is IN_DOUBT. Returns where it went. */
export async function appendBytes(file: StoreFile, data: Uint8Array): Promise<number> {
  const { error, position } = await completed(
    file.writeInline.bind(file, AT_END, data),
    (outcome) => ({
      error: outcome.error,
      position: outcome.error === 0 ? getUint64(outcome.memory.view, outcome.payloadAt, true) : 0,
    }),
  );
  refuseOnError(error);
  return position;
}
