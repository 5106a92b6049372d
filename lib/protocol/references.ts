// Optimistic DAFS, an extension: references to the server's data, which ride on replies to reads.
import { safeU64, struct, u32, type ValueOf } from './layout.js';

/** In the flags of OPEN's result: reads of this file may ask for references. */
export const OFFERS_REFERENCES = 1 << 16;
/** In the hint of a read. */
export const WANTS_REFERENCE = 1 << 16;
/** As the use of CONNECT_BIND: the rdma connection on which references are read. */
export const REFERENCE_CHANNEL = 1000;

/** It follows the result and any inline data, at the next multiple of 8. */
export const reference = struct({
  position: safeU64,
  length: safeU64,
  /** On shm, the token. */
  address: safeU64,
  key: u32,
  /** From when the read was sent. Zero on shm, where it has no end. */
  lifetimeMs: u32,
});

export type Reference = ValueOf<typeof reference>;

/** Of one shm connection. Keys that are equal modulo this share a token. */
export const VIEW_SLOTS = 64;
/** On rdma a reference is to at most this much, from a multiple of it. */
export const EXTENT_BYTES = 256 * 1024;

export function extentOf(position: number): number {
  return position - (position % EXTENT_BYTES);
}
