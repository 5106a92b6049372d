import { type Handler } from '../request.js';
import { appendHandlers } from './append.js';
import { attributeHandlers } from './attributes.js';
import { batchHandlers } from './batch.js';
import { dataHandlers } from './data.js';
import { entryHandlers } from './entries.js';
import { fileHandlers } from './files.js';
import { listingHandlers } from './listing.js';
import { openHandlers } from './open.js';
import { sessionHandlers } from './session.js';
import { transferHandlers } from './transfers.js';

const HANDLERS = new Map(
  [
    ...sessionHandlers,
    ...fileHandlers,
    ...attributeHandlers,
    ...entryHandlers,
    ...listingHandlers,
    ...openHandlers,
    ...transferHandlers,
    ...appendHandlers,
    ...dataHandlers,
    ...batchHandlers,
  ].map((handler) => [handler.procedure.number, handler]),
);

export function handlerOf(procedure: number): Handler | undefined {
  return HANDLERS.get(procedure);
}
