import { doNothing } from '../../base/abort.js';
import { type Procedure } from '../../protocol/procedure.js';
import { sizeOf } from '../../storage/file-bytes.js';
import { type Writer } from '../files/writer.js';
import { protectResize } from '../locks/protection.js';
import { type Request } from '../request.js';
import { type Intent } from '../state/records.js';
import { makeStable, once, spotOf } from './intents.js';

/**
 * Sets a file's size, stably. With `whole`, that is all that the request has to do, and it happens
 * once: done again after a crash, it could cut off what others have written since.
 */
export function resize<Result>(
  request: Request,
  writer: Writer,
  size: number,
  whole?: { procedure: Procedure<unknown, Result>; result: Result },
): Promise<void> {
  const { store, state: all } = request.session.server;
  const { use, handle: file } = writer;
  const state = all.of(file);
  return use.state.writeGate.alone(async () => {
    const change = writer.begin();
    try {
      if (store.isAttribute(file)) {
        await writer.file.truncate(size);
        return;
      }
      const before = await sizeOf(store, file);
      const work = (): Promise<void> =>
        protectResize(use, before, size, async () => {
          await writer.file.truncate(size);
          if (size !== before) await makeStable(store, file);
        });
      if (!whole || size === before) {
        await work();
        return;
      }
      const { procedure, result: expected } = whole;
      const intent = (): Intent => ({ kind: 'resized', target: spotOf(store, file), size });
      await once(request, { procedure, file, intent, expected }, () => work().then(() => expected));
      await state.flush().catch(doNothing); // before a write changes the size again
    } finally {
      change.end();
    }
  });
}
