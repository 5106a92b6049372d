import { BATCH_SUBMIT, CANCEL, HURRY_UP } from '../../protocol/procedures/batch.js';
import { type Handler } from '../request.js';
import { handle } from './handle.js';

export const batchHandlers: Handler[] = [
  handle(BATCH_SUBMIT, (batch, { session, store }) => {
    const completions = session.batches.submit(batch, store);
    return Array.isArray(completions)
      ? { completions }
      : completions.then((all) => ({ completions: all }));
  }),

  handle(HURRY_UP, ({ id }, { session }) => {
    session.batches.hurry(id);
    return {};
  }),

  handle(CANCEL, ({ id }, { session }) => {
    session.batches.cancel(id);
    return {};
  }),
];
