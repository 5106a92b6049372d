// stat and lstat in one request, for the paths and servers that allow it.
import { type BigIntStats, constants, type Stats } from 'node:fs';

import { HEADER_BYTES } from '../../protocol/header.js';
import { readSection, writeSection } from '../../protocol/procedure.js';
import { STAT, type Summary } from '../../protocol/procedures/stat.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { MessageTooLong, Reader, type WireMemory, Writer } from '../../protocol/wire.js';
import { type Call } from '../../transport/call.js';
import { type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { stat } from './attributes.js';
import { type LastLink, type Names } from './resolver.js';
import { statsOf, toStats } from './stats.js';

/** Settles with the summary, or with the status of a failure. */
class StatCall implements Call {
  readonly procedure = STAT.number;
  readonly chainFlags = 0;
  readonly stepsLeft = 1;
  readonly dataBytes = 0;

  constructor(
    private readonly link: Link,
    private readonly names: Names,
    private readonly resolve: (outcome: Summary | number) => void,
    private readonly reject: (error: Error) => void,
  ) {}

  encode(output: WireMemory, at: number): number {
    const { session, root } = this.link;
    const writer = new Writer(
      output,
      at,
      at + session.maxRequestBytes - HEADER_BYTES,
      session.littleEndian,
    );
    writeSection(writer, STAT.arguments, { file: root, path: this.names });
    return writer.end - at;
  }

  onReply(status: number, input: WireMemory, at: number, end: number): void {
    const reader = new Reader(input, end, this.link.session.littleEndian);
    this.resolve(status === Status.OK ? readSection(reader, STAT.result, at) : status);
  }

  onFailure(error: Error): void {
    if (error instanceof MessageTooLong) this.resolve(Status.NAMETOOLONG);
    else this.reject(error);
  }
}

export async function statPath(
  link: Link,
  path: Path,
  last: LastLink,
  bigint: boolean | undefined,
): Promise<Stats | BigIntStats> {
  const way = bigint ? undefined : link.resolver.plainWay(path.bytes);
  if (way?.link.hasQuickStat) {
    const found = await new Promise<Summary | number>((resolve, reject) => {
      way.link.session.submit(new StatCall(way.link, way.names, resolve, reject));
    });
    if (found === Status.NOENT) throw errorOfStatus(found);
    if (found === Status.NOTSUPP) way.link.hasQuickStat = false;
    if (
      typeof found === 'object' &&
      (last === 'keep' || (found.mode & constants.S_IFMT) !== constants.S_IFLNK)
    )
      return statsOf(found);
  }
  return toStats(await stat(link, path, last), bigint);
}
