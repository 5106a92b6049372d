import { type Handler } from '../request.js';
import { dataHandlers } from './data.js';
import { fileHandlers } from './files.js';
import { openHandlers } from './open.js';
import { sessionHandlers } from './session.js';

const HANDLERS = new Map(
  [...sessionHandlers, ...fileHandlers, ...openHandlers, ...dataHandlers].map((handler) => [
    handler.procedure.number,
    handler,
  ]),
);

export function handlerOf(procedure: number): Handler | undefined {
  return HANDLERS.get(procedure);
}
