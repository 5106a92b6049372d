import { type Procedure } from '../../protocol/procedure.js';
import { ALLOCATE } from '../../protocol/procedures/data.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { sizeOf } from '../../storage/file-bytes.js';
import { type Answer, type FileRange } from '../../storage/store.js';
import { type Writer } from '../files/writer.js';
import { protectResize } from '../locks/protection.js';
import { type Request } from '../request.js';
import { type Intent } from '../state/records.js';
import { makeStable, once, recordOutcome, spotOf } from './intents.js';

/** The request, if changing the size is all that it has to do. */
interface Whole<Result> {
  procedure: Procedure<unknown, Result>;
  result: Result;
}

/** Runs `change`, which takes the file to the size that `sizeAfter` gives, and makes that stable. */
function changeSize<Result>(
  request: Request,
  writer: Writer,
  sizeAfter: (before: number) => number,
  change: () => Answer<void>,
  whole?: Whole<Result>,
): Promise<void> {
  const { store, state: all } = request.session.server;
  const { use, handle: file } = writer;
  const state = all.of(file);
  return use.state.writeGate.alone(async () => {
    const running = writer.begin();
    try {
      if (store.isAttribute(file)) {
        await change();
        return;
      }
      await state.passBarrier(file);
      const before = await sizeOf(store, file);
      const size = sizeAfter(before);
      const work = (): Promise<void> =>
        protectResize(use, before, size, async () => {
          await change();
          if (size !== before) await makeStable(store, file);
        });
      if (!whole || size === before) {
        await work();
        return;
      }
      const { procedure, result: expected } = whole;
      const intent = (): Intent => ({ kind: 'resized', target: spotOf(store, file), size });
      try {
        await once(request, { procedure, file, intent, expected }, () =>
          work().then(() => expected),
        );
      } finally {
        await recordOutcome(state, file);
      }
    } finally {
      running.end();
    }
  });
}

/**
 * Sets a file's size, stably. With `whole` it happens once: done again after a crash, it could cut off
 * what others have written since.
 */
export function resize<Result>(
  request: Request,
  writer: Writer,
  size: number,
  whole?: Whole<Result>,
): Promise<void> {
  return changeSize(
    request,
    writer,
    () => size,
    () => writer.file.truncate(size),
    whole,
  );
}

export function allocate(
  request: Request,
  writer: Writer,
  range: FileRange,
  keepsSize: boolean,
): Promise<void> {
  const reserve = writer.file.allocate?.bind(writer.file, range, keepsSize);
  refuseUnless(reserve !== undefined, Status.NOTSUPP);
  const least = keepsSize ? 0 : range.position + range.length;
  const whole = { procedure: ALLOCATE, result: {} };
  return changeSize(request, writer, (before) => Math.max(before, least), reserve, whole);
}
