import { invalidType } from '../../base/errors.js';

const freed = new WeakSet<ArrayBufferLike>();

export function noteFreed(buffer: ArrayBuffer): void {
  freed.add(buffer);
}

function unusable(problem: string): TypeError {
  return Object.assign(new TypeError(problem), { code: 'ERR_INVALID_STATE' });
}

function isDetached(buffer: ArrayBufferLike): boolean {
  try {
    new Uint8Array(buffer, 0, 0); // Node 20 has no better way to ask
    return false;
  } catch {
    return true;
  }
}

/** Throws for a buffer whose memory has gone, or could go while the server is using it. */
export function checkUsable({ buffer }: ArrayBufferView): void {
  const { resizable, growable } = buffer as { resizable?: boolean; growable?: boolean };
  if (resizable ?? growable) {
    throw unusable('The buffer is resizable; use one of fixed length');
  }
  if (buffer.byteLength > 0) return;
  if (freed.has(buffer)) throw unusable('The buffer has been freed');
  if (isDetached(buffer)) throw unusable('The buffer is detached: its memory was transferred');
}

/** The bytes of any kind of view. An empty one is checked, since that is how a lost one looks. */
export function bytesOf(view: unknown, name = 'buffer'): Uint8Array {
  if (view instanceof Uint8Array && view.length > 0) return view;
  if (!ArrayBuffer.isView(view)) {
    throw invalidType(name, 'an instance of Buffer, TypedArray, or DataView', view);
  }
  checkUsable(view);
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}
