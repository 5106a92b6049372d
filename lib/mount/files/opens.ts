// Opens files on the server.
import { constants } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { type Link } from '../../client/link.js';
import { OpenFile } from '../../client/open-file.js';
import { type OpenMode } from '../../client/paths/open-flags.js';
import { openStep } from '../../client/paths/opening.js';
import { type Names } from '../../client/paths/resolver.js';
import { staleAsInDoubt } from '../../client/paths/system-call.js';
import { resultOf } from '../../client/session/session.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { type ValueOf } from '../../protocol/layout.js';
import { type OPEN } from '../../protocol/procedures/files.js';
import { Stability } from '../../protocol/types.js';
import { type MountContext } from '../context.js';
import { type Node, type Place } from '../nodes.js';
import { DESCRIBE } from '../remote.js';

const { O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = constants;

/** The errors of an open whose name leads to no regular file. */
export const NOT_A_FILE = ['ENOENT', 'ENOTDIR', 'ELOOP', 'EISDIR', 'ENXIO'];

export interface Opened {
  readonly open: OpenFile;
  readonly attributes: FileAttributes;
}

/** Only its access: appending, syncing and emptying are asked for by themselves. */
function modeOf(flags: number): OpenMode {
  const access = flags & (O_WRONLY | O_RDWR);
  return {
    read: access !== O_WRONLY,
    write: access !== O_RDONLY,
    create: false,
    exclusive: false,
    truncate: false,
    append: false,
    noFollow: true,
    directory: false,
    stability: Stability.UNSTABLE,
    permissions: 0,
  };
}

async function send(
  link: Link,
  claim: ValueOf<typeof OPEN.arguments>['claim'],
  mode: OpenMode,
  names: Names | undefined,
): Promise<Opened> {
  const { session } = link;
  const { holding, step: first } = openStep(link, claim, mode, names);
  try {
    const sent = mode.create ? session.change(first, DESCRIBE) : session.chain(first, DESCRIBE);
    const [reply, described] = await sent;
    resultOf(reply);
    const open = new OpenFile(link, '', mode, holding);
    if (described.ok) return { open, attributes: described.result.attributes.values };
    return {
      open,
      attributes: await open.attributes().catch(mode.create ? staleAsInDoubt : undefined),
    };
  } catch (error) {
    link.abandon(holding);
    throw error;
  }
}

function sendAt(
  { remote }: MountContext,
  link: Link,
  { directory, name }: Place,
  mode: OpenMode,
): Promise<Opened> {
  return remote.reach(link, [directory], () => {
    const claim = { type: 'path', file: directory.handle, path: [name] } as const;
    return send(link, claim, mode, remote.namesOf(directory, name));
  });
}

export function openPlace(
  mount: MountContext,
  link: Link,
  place: Place,
  flags: number,
): Promise<Opened> {
  return sendAt(mount, link, place, modeOf(flags));
}

export function createOpen(
  mount: MountContext,
  link: Link,
  place: Place,
  flags: number,
  permissions: number,
): Promise<Opened> {
  const [exclusive, truncate] = [(flags & O_EXCL) !== 0, (flags & O_TRUNC) !== 0];
  return sendAt(mount, link, place, {
    ...modeOf(flags),
    create: true,
    exclusive,
    truncate,
    permissions,
  });
}

export function openNode(
  { remote }: MountContext,
  link: Link,
  node: Node,
  flags: number,
): Promise<Opened> {
  return remote.reach(link, [node], () =>
    send(link, { type: 'handle', file: node.handle }, modeOf(flags), remote.namesOf(node)),
  );
}

/** Closes an open that was not needed. Nothing was written through it, so a failure loses nothing. */
export function discard({ open }: Opened): void {
  open.close().catch(doNothing);
}
