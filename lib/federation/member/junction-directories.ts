// A junction within a fileset covers a directory, so that listings show it. One that is not there is
// made, and has a mode by which it is known when the junction goes.
import { startsWith } from '../../base/names.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type Place } from '../../storage/store.js';
import { Folder } from '../copy/folder.js';
import { storedPath } from '../namespace/paths.js';
import { type Member } from './member.js';

const MARK = 0o1555;

export class JunctionDirectories {
  private readonly known = new Map<string, Place>();

  /** What it could not do, until a command has been told. */
  readonly problems: string[] = [];

  constructor(private readonly member: Member) {}

  /** Follows a change of the cell. */
  async adjust(): Promise<void> {
    const { layout } = this.member;
    const wanted = new Map(layout.junctions.map((path) => [path.join('/'), path]));
    for (const [key, path] of this.known) {
      if (wanted.has(key)) continue;
      this.known.delete(key);
      if (layout.homeAround(path)?.state !== 'here') continue;
      await this.remove(path).catch((error: unknown) => {
        this.problems.push(
          `the directory of the former junction '${storedPath(path)}' remains: ${this.member.describe(error)}`,
        );
      });
    }
    for (const [key, path] of wanted) {
      if (this.known.has(key)) continue;
      this.known.set(key, path);
      await this.make(path).catch((error: unknown) => {
        this.problems.push(this.describeMissing(path, error));
      });
    }
  }

  /** For a replica that has a new version. */
  async remake(within: Place): Promise<void> {
    for (const path of this.member.layout.junctions) {
      if (!startsWith(path, within)) continue;
      await this.make(path).catch((error: unknown) => {
        this.member.warn(this.describeMissing(path, error));
      });
    }
  }

  private describeMissing(path: Place, error: unknown): string {
    return `listings will lack the junction '${storedPath(path)}': ${this.member.describe(error)}`;
  }

  private async make(path: Place): Promise<void> {
    const { server, layout, replicas } = this.member;
    const folder = Folder.at(server.store, path);
    const home = layout.homeAround(path.slice(0, -1));
    const replica = replicas.of(home?.fileset);
    await replica?.loading;
    // One that is still to be filled must stay empty.
    if ((replica && replica.atMs === undefined) || (await folder.find())) return;
    refuseUnless(server.store.exportAt(path)?.readOnly === false, Status.ROFS);
    await folder.make(MARK);
  }

  private async remove(path: Place): Promise<void> {
    const folder = Folder.at(this.member.server.store, path);
    if ((await folder.find())?.attributes.mode === MARK) await folder.remove('');
  }
}
