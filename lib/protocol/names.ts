// Procedures and statuses, as people read them.
import { type Procedure } from './procedure.js';
import * as activity from './procedures/activity.js';
import * as attributes from './procedures/attributes.js';
import * as batch from './procedures/batch.js';
import * as cell from './procedures/cell.js';
import * as data from './procedures/data.js';
import * as directories from './procedures/directories.js';
import * as fencing from './procedures/fencing.js';
import * as files from './procedures/files.js';
import * as locks from './procedures/locks.js';
import * as recovery from './procedures/recovery.js';
import * as security from './procedures/security.js';
import * as session from './procedures/session.js';
import * as side from './procedures/side.js';
import * as stat from './procedures/stat.js';
import { errorOfStatus, Status } from './status.js';

const MODULES = [
  activity,
  attributes,
  batch,
  cell,
  data,
  directories,
  fencing,
  files,
  locks,
  recovery,
  security,
  session,
  side,
  stat,
];

function isProcedure(value: unknown): value is Procedure {
  return typeof value === 'object' && value !== null && 'class' in value;
}

const PROCEDURES = new Map(
  MODULES.flatMap((module) => Object.entries(module)).flatMap(([name, value]) =>
    isProcedure(value) ? [[value.number, name] as const] : [],
  ),
);
const STATUSES = new Map<number, string>(
  Object.entries(Status).map(([name, number]) => [number, name]),
);

export function nameOfProcedure(number: number): string {
  return PROCEDURES.get(number) ?? 'UNKNOWN';
}

/** One that stands for an errno has the name of that. */
export function nameOfStatus(status: number): string {
  return STATUSES.get(status) ?? errorOfStatus(status).code;
}
