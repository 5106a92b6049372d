// Requests for extended attributes.
import { performance } from 'node:perf_hooks';

import { type ByteString, toBuffer } from '../base/byte-string.js';
import { DafsError, ignoring } from '../base/errors.js';
import { type Link } from '../client/link.js';
import { type Attributes, inAttributeDirectory } from '../client/paths/extended-attributes.js';
import { OPENATTR } from '../protocol/procedures/files.js';
import { beginChange, type Handler, type MountContext } from './context.js';
import { type Node } from './nodes.js';
import { FuseAnswer, FuseOperation } from './records.js';
import { type Request } from './request.js';

/** Of the mount's root. It is in no listing. */
const STATS = 'dafs.stats';
const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;

function withAttributes<T>(
  { remote }: MountContext,
  link: Link,
  node: Node,
  work: (attributes: Attributes) => Promise<T>,
): Promise<T> {
  return remote.reach(link, [node], async () => {
    const { file } = await link.session.call(OPENATTR, { file: node.handle });
    return inAttributeDirectory(link, file, '', work);
  });
}

function answerWith(request: Request, value: Buffer): void {
  const room = request.given.length;
  if (room === 0) request.answer(FuseAnswer.NEEDED_SIZE, value.length);
  else if (value.length <= room) request.bytes(value);
  else throw new DafsError('ERANGE');
}

/** The kernel asks for such names before each write, and `ls -l` for each file. Few files have any. */
async function isAbsent(
  mount: MountContext,
  link: Link,
  node: Node,
  name: ByteString,
): Promise<boolean> {
  if (!/^(security|system)\./.test(name)) return false;
  const now = performance.now();
  if (!node.attributeNames || node.attributeNames.until <= now) {
    const listing = withAttributes(mount, link, node, (attributes) => attributes.list());
    // A file system without extended attributes has none of these.
    const all = (await listing.catch(ignoring('ENOTSUP'))) ?? [];
    node.attributeNames = { all, until: now + mount.cacheMs };
  }
  return !node.attributeNames.all.includes(name);
}

async function get(mount: MountContext, request: Request): Promise<void> {
  const { callers, nodes, remote } = mount;
  const { name, given } = request;
  const node = nodes.get(given.node);
  if (name === STATS && node === nodes.root) {
    const stats = { pid: process.pid, direct: await callers.traffic.total() };
    // With room for the figures to grow between asking for the size and for the value.
    answerWith(request, Buffer.from(JSON.stringify(stats).padEnd(given.length === 0 ? 256 : 0)));
    return;
  }
  const link = await remote.linkOf(given);
  if (await isAbsent(mount, link, node, name)) throw new DafsError('ENODATA');
  answerWith(request, await withAttributes(mount, link, node, (all) => all.get(name)));
}

async function list(mount: MountContext, request: Request): Promise<void> {
  const link = await mount.remote.linkOf(request.given);
  const node = mount.nodes.get(request.given.node);
  const names = await withAttributes(mount, link, node, (all) => all.list());
  answerWith(request, toBuffer(names.map((name) => `${name}\0`).join('')));
}

function changing(change: (all: Attributes, request: Request) => Promise<void>): Handler {
  return async (mount, request) => {
    const link = await mount.remote.linkOf(request.given);
    const node = mount.nodes.get(request.given.node);
    await node.file?.writeBack(); // A page that was written later would remove file capabilities.
    await beginChange(mount, request, link);
    try {
      await withAttributes(mount, link, node, (all) => change(all, request));
    } finally {
      node.attributeNames = undefined;
    }
    mount.kernel.dropAttributes(node.id); // an access list changes the mode
  };
}

export const extendedHandlers: Record<number, Handler> = {
  [FuseOperation.GETXATTR]: get,
  [FuseOperation.LISTXATTR]: list,
  [FuseOperation.REMOVEXATTR]: changing((all, { name }) => all.remove(name)),
  [FuseOperation.SETXATTR]: changing(async (all, { name, second, given: { flags } }) => {
    if ((flags & XATTR_REPLACE) !== 0 && !(await all.list()).includes(name))
      throw new DafsError('ENODATA');
    await all.set(name, second, (flags & XATTR_CREATE) !== 0);
  }),
};
