// What autorecovery locks ask of a change to their file. Call these with its write gate alone.
import { narrowed, overlap, type Span } from '../../base/spans.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { sizeOf } from '../../storage/file-bytes.js';
import { type Store } from '../../storage/store.js';
import { type FileState } from '../files/file-states.js';
import { type FileUse } from '../files/opens.js';
import { afterChange } from '../once/intents.js';
import { type Lock } from './lock.js';
import { type Undo } from './undo.js';

interface Concerned {
  lock: Lock;
  undo: Undo;
  /** Whether the change goes with a rollback. */
  isUndone: boolean;
}

/** Another client's change within a lock is refused, as a rollback would wipe it out unnoticed. */
function concernedBy({ state, client, stateId }: FileUse, span: Span): Concerned[] {
  return [...state.locks.withUndo].flatMap((lock) => {
    const { undo } = lock;
    if (!undo) return [];
    const isWithin = overlap(lock, span) || undo.hasSaved(span);
    refuseUnless(!isWithin || (lock.client === client.key && !lock.isBroken), Status.LOCKED);
    return { lock, undo, isUndone: isWithin || (lock.stateId === stateId && !lock.isBroken) };
  });
}

export async function prepareWrite(use: FileUse, spans: readonly Span[]): Promise<void> {
  const plans = spans
    .filter(({ start, end }) => start < end)
    .map((span) => ({ span, concerned: concernedBy(use, span) }));
  for (const { span, concerned } of plans) {
    for (const { lock, undo, isUndone } of concerned) {
      const { start, end } = narrowed(lock);
      await undo.save({ start: Math.max(span.start, start), end: Math.min(span.end, end) });
      // A rollback must not cut off what others write, nor what is written under another lock.
      const kept = isUndone
        ? use.state.locks
            .near(span)
            .filter((other) => other !== lock && overlap(other, span))
            .map((other) => Math.min(narrowed(other).end, span.end))
        : [span.end];
      await undo.setSize(Math.max(undo.size, ...kept));
    }
  }
}

/** A later rollback must not cut off what this one brings back, nor fill with zeros what it cuts off. */
export async function protectRollback(store: Store, state: FileState, undone: Undo): Promise<void> {
  const others = [...state.locks.withUndo].flatMap(({ undo }) =>
    undo && undo.size !== undone.size ? undo : [],
  );
  if (others.length === 0) return;
  const size = await sizeOf(store, state.file);
  for (const undo of others) {
    const follows =
      undo.size < undone.size
        ? size < undone.size
        : size > undone.size && !undo.hasSaved({ start: undone.size, end: undo.size });
    await undo.setSize(follows ? undone.size : Math.max(undo.size, undone.restoredEnd));
  }
}

/** Runs `truncate`, which takes the file from one size to another. */
export async function protectResize(
  use: FileUse,
  from: number,
  to: number,
  truncate: () => Promise<void>,
): Promise<void> {
  const concerned = concernedBy(use, { start: Math.min(from, to), end: Math.max(from, to) });
  for (const { undo, isUndone } of concerned) {
    if (isUndone) await undo.save({ start: to, end: from });
    else if (to > undo.size) await undo.setSize(to);
  }
  await truncate();
  for (const { undo, isUndone } of concerned)
    if (!isUndone && to < undo.size)
      await afterChange(() => undo.setSize(Math.max(to, undo.restoredEnd)));
}
