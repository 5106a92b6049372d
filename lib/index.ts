// The public API. Whatever is exported here is a promise.
export { connect } from './client/connect.js';
export { serve } from './server/server.js';
export { DafsError } from './base/errors.js';

export type { PathLike, Position } from './client/arguments.js';
export type { ReadResult, WriteResult } from './client/awaited-transfer.js';
export type {
  Client,
  ClientStats,
  OpenOptions,
  ReadFileOptions,
  WriteFileOptions,
} from './client/client.js';
export type { CompletionGroup, GroupWaitOptions } from './client/completion-group.js';
export type { DafsFile, StatOptions } from './client/file.js';
export type { RangeOptions } from './client/io-arguments.js';
export type { IoRequest, SubmitOptions } from './client/io-request.js';
export type { ConnectOptions } from './client/options.js';
export type { ServeOptions } from './server/options.js';
export type { Server, ServerStats } from './server/server.js';
export type { Transport } from './transport/connection.js';
