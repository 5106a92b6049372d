import { type ByteString, toText } from '../../base/byte-string.js';
import { asError, DafsError, printable } from '../../base/errors.js';
import { errorOfStatus, Refusal } from '../../protocol/status.js';
import { type Failure } from '../peers/messages.js';

/** `onFault` hears of what is a fault of ours. */
export function failureOf(error: unknown, onFault: (error: unknown) => void): Failure {
  const known = error instanceof Refusal ? errorOfStatus(error.status) : error;
  if (known instanceof DafsError) return { code: known.code, reason: known.reason };
  const { code, message } = asError(known) as NodeJS.ErrnoException;
  if (code === undefined) onFault(error);
  return { code: code ?? 'EIO', reason: message };
}

/** Names the file in a store's refusal. */
export async function concerning<T>(path: ByteString, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const { code, reason } = errorOfStatus(error.status);
    throw new DafsError(code, `'${printable(toText(path || '.'))}': ${reason}`);
  }
}
