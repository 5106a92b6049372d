import { type Handler } from '../request.js';
import { activityHandlers } from './activity.js';
import { appendHandlers } from './append.js';
import { attributeHandlers } from './attributes.js';
import { batchHandlers } from './batch.js';
import { cellHandlers } from './cell.js';
import { dataHandlers } from './data.js';
import { entryHandlers } from './entries.js';
import { fencingHandlers } from './fencing.js';
import { fileHandlers } from './files.js';
import { listingHandlers } from './listing.js';
import { lockHandlers } from './locks.js';
import { openHandlers } from './open.js';
import { recoveryHandlers } from './recovery.js';
import { securityHandlers } from './security.js';
import { sessionHandlers } from './session.js';
import { sideHandlers } from './side.js';
import { transferHandlers } from './transfers.js';

const HANDLERS = new Map(
  [
    ...sessionHandlers,
    ...securityHandlers,
    ...fileHandlers,
    ...attributeHandlers,
    ...entryHandlers,
    ...listingHandlers,
    ...openHandlers,
    ...transferHandlers,
    ...appendHandlers,
    ...dataHandlers,
    ...batchHandlers,
    ...lockHandlers,
    ...fencingHandlers,
    ...recoveryHandlers,
    ...sideHandlers,
    ...cellHandlers,
    ...activityHandlers,
  ].map((handler) => [handler.procedure.number, handler]),
);

export function handlerOf(procedure: number): Handler | undefined {
  return HANDLERS.get(procedure);
}
