// The hidden directory in which a location has its drafts. It must be on the same file system.
import { Gates } from '../../base/gate.js';
import { Refusal, refusal, Status } from '../../protocol/status.js';
import { FILE_SYSTEM_HANDLE_BYTES } from '../../protocol/types.js';
import { WORK } from '../member/layout.js';
import { type Folder } from './folder.js';

/** In it: open files that have come without a name, and undo logs. */
export const CARRIED = 'carried';
const INHERITED_ACL = 'system.posix_acl_default';

/** Several locations share one WORK, which goes with the last. */
const turns = new Gates();

/** Whether the directory cannot be renamed: it is the root of an export or of a file system. */
export async function isRoot(folder: Folder): Promise<boolean> {
  const { parent } = folder;
  if (!parent) return true;
  const [own, above] = [await folder.find(), await parent.find()];
  return !!own && !!above && !own.file.startsWith(above.file.slice(0, FILE_SYSTEM_HANDLE_BYTES));
}

/** Copies would otherwise inherit permissions that their originals do not have. */
async function removeDefaultAcl(folder: Folder): Promise<void> {
  try {
    await folder.store.setExtended((await folder.get()).file, INHERITED_ACL, undefined);
  } catch (error) {
    // These two mean that the directory has no default ACL.
    const harmless = [refusal('ENODATA').status, Status.NOTSUPP];
    if (!(error instanceof Refusal && harmless.includes(error.status))) throw error;
  }
}

export class Work {
  readonly folder: Folder;

  private constructor(
    private readonly host: Folder,
    /** The location itself is the host, and is to show no trace. */
    private readonly isInside: boolean,
    id: string,
  ) {
    this.folder = host.below(`${WORK}/${id}`);
  }

  static async of(location: Folder, id: string): Promise<Work> {
    const isInside = await isRoot(location);
    return new Work(isInside ? location : (location.parent as Folder), isInside, id);
  }

  make(): Promise<void> {
    const { host, folder } = this;
    return this.inTurn(async () => {
      await host.make(0o755);
      if (!(await host.find(WORK))) await this.quietly(() => host.below(WORK).make(0o700));
      await folder.make(0o700);
      await removeDefaultAcl(folder);
    });
  }

  async remove(): Promise<void> {
    const { host, folder } = this;
    await folder.removeAll();
    await this.inTurn(async () => {
      if ((await host.find(WORK)) && (await host.below(WORK).names()).length === 0)
        await this.quietly(() => host.remove(WORK));
    });
  }

  private quietly(change: () => Promise<void>): Promise<void> {
    return this.isInside ? this.host.unnoticed(change) : change();
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    const { store, place } = this.host;
    return turns.alone([store.root + place.join('/')], work);
  }
}
