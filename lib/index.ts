// The public API. Whatever is exported here is a promise.
export { connect } from './client/connect.js';
export { serve } from './serve.js';
export { createCell, openCell, repairCell } from './federation/admin/open.js';
export { DafsError } from './base/errors.js';

export type { LockHolder } from './base/errors.js';
export type { DafsLock } from './client/locks/lock.js';
export type { LockConflict, LockOptions, TestLockOptions } from './client/locks/lock-options.js';
export type { LockInfo } from './client/locks/listing.js';
export type { FenceOptions, FenceScopeOptions } from './client/paths/fencing.js';
export type { PathLike, Position } from './client/arguments.js';
export type { ReadResult, WriteResult } from './client/io/awaited-transfer.js';
export type { BatchEntry, BatchOptions } from './client/batch/submit.js';
export type { Client, ClientStats, OpenOptions } from './client/client.js';
export type {
  MkdirOptions,
  NameOptions,
  OpendirOptions,
  ReaddirOptions,
  ReadFileOptions,
  WriteFileOptions,
} from './client/path-options.js';
export type { Whereabouts } from './client/paths/attributes.js';
export type { DafsDir } from './client/paths/dir.js';
export type { DirentWithStats } from './client/paths/listing.js';
export type { CpOptions } from './client/trees/copy-tree.js';
export type { RmOptions } from './client/trees/remove.js';
export type { Advice } from './protocol/hints.js';
export type { CompletionGroup, GroupWaitOptions } from './client/io/completion-group.js';
export type { AdviseOptions, DafsFile, StatOptions } from './client/file.js';
export type { RangeOptions } from './client/io/io-arguments.js';
export type { IoRequest, SubmitOptions } from './client/io/io-request.js';
export type { ConnectOptions } from './client/options.js';
export type {
  ExportOptions,
  MemoryOptions,
  MetricsOptions,
  ServeOptions,
} from './server/options.js';
export type { Account } from './auth/account.js';
export type { AuthExchange } from './auth/conversation.js';
export type {
  ClientAuthOptions,
  ClientKerberosOptions,
  ClientTlsOptions,
} from './client/session/auth-options.js';
export type {
  AccessOptions,
  Identity,
  ServerAuthExchange,
  ServerAuthOptions,
  ServerTlsOptions,
} from './server/auth/options.js';
export type { LimitOptions } from './server/limits/limits.js';
export type { Server } from './server/server.js';
export type { LogEntry, LogLevel } from './server/watch/log.js';
export type { ServerStats } from './server/watch/stats.js';
export type { RequestTrace } from './transport/tracing.js';
export type { Transport } from './transport/connection.js';
export type { LdapOptions, MembershipOptions } from './server/cell-options.js';
export type { Cell } from './federation/admin/cell.js';
export type {
  CellOptions,
  CreateCellOptions,
  ReplicateOptions,
  SiteOptions,
} from './federation/admin/options.js';
export type { WatchOptions } from './federation/admin/servers.js';
export type {
  CellStatus,
  FilesetStatus,
  LocationStatus,
  ServerStatus,
} from './federation/admin/status.js';
export type { CopyOutcome, CopyProgress } from './federation/peers/messages.js';
