import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import {
  CLOSE,
  DELEGPURGE,
  DELEGRETURN,
  OPEN,
  OPEN_DOWNGRADE,
} from '../../protocol/procedures/files.js';
import { MAX_ID_BYTES } from '../../protocol/procedures/session.js';
import { OFFERS_REFERENCES } from '../../protocol/references.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import {
  type FileHandle,
  NO_STATE_ID,
  ObjectType,
  ShareAccess,
  ShareKeyType,
  UNKNOWN_CHANGE,
} from '../../protocol/types.js';
import {
  deeperBy,
  entryToChange,
  type Opened,
  type OpenRequest,
  type PartlyFound,
  type Place,
} from '../../storage/store.js';
import { type CreateHow, finishing, openOrCreate } from '../files/creation.js';
import { withWriter } from '../files/file-use.js';
import { type Open, type Share, stateIdOf } from '../files/opens.js';
import { admitOpen, claimsOf, closeOpen, downgradeOpen } from '../files/shares.js';
import { afterChange, makeStable, once, spotOf } from '../once/intents.js';
import { resize } from '../once/resize.js';
import { type Handler, type Request } from '../request.js';
import { changesOf } from '../settable.js';
import { type Intent } from '../state/records.js';
import { handle, PAST_FENCES } from './handle.js';
import { recall } from './recovery.js';

type OpenArguments = ValueOf<typeof OPEN.arguments>;
type OpenResult = ValueOf<typeof OPEN.result>;

const PLAIN: CreateHow = { type: 'unchecked', attributes: { included: 0n, values: {} } };

const BLANK_RESULT: OpenResult = {
  file: '',
  stateId: '',
  changeInfo: UNKNOWN_CHANGE,
  namesFound: 0,
  flags: 0,
  delegation: { type: 'none' },
};

function shareOf({
  access,
  deny,
  shareKeyType,
  shareKey,
}: Omit<ValueOf<typeof OPEN_DOWNGRADE.arguments>, 'file' | 'stateId'>): Omit<
  Share,
  'deniesDelete'
> {
  refuseUnless(
    access >= ShareAccess.READ && access <= ShareAccess.BOTH && deny <= ShareAccess.BOTH,
  );
  refuseUnless(shareKeyType === ShareKeyType.NONE || shareKeyType === ShareKeyType.BOTH);
  return { access, deny, key: shareKeyType === ShareKeyType.NONE ? undefined : shareKey };
}

/** One OPEN, from its claim to its result. */
class Opening {
  private readonly share: Share;
  private readonly access: OpenRequest;
  private readonly how: CreateHow | undefined;
  private readonly empties: boolean;

  constructor(
    private readonly request: Request,
    private readonly input: OpenArguments,
  ) {
    const { access, creation, owner, denyDelete } = input;
    refuseUnless(owner.length <= MAX_ID_BYTES);
    this.share = { ...shareOf(input), deniesDelete: denyDelete };
    this.access = {
      read: (access & ShareAccess.READ) !== 0,
      write: (access & ShareAccess.WRITE) !== 0,
    };
    const how = (this.how = creation.type === 'create' ? creation.how : undefined);
    this.empties =
      how !== undefined && how.type !== 'exclusive' && changesOf(how.attributes).size === 0;
  }

  async run(): Promise<OpenResult> {
    const { session } = this.request;
    const { server, client } = session;
    const { claim, owner } = this.input;
    const isReclaim = claim.type === 'previous';
    if (!isReclaim && client.isAwaited) await session.unlessClosed(server.grace.finish(client));
    const { found, result, wasOpen, open } = await server.quotas.opening(
      client,
      isReclaim,
      async () => {
        const found = await this.find();
        const result = this.resultOf(found);
        const wasOpen = client.opens.has(result.stateId);
        const how = isReclaim ? 'reclaimed' : found.created ? 'made' : 'found';
        const open = await admitOpen(session, found.opened, owner, this.share, how);
        return { found, result, wasOpen, open };
      },
    );
    // Only now, so that an open which is refused has changed nothing.
    if (this.empties && !found.created && !server.store.isAttribute(result.file)) {
      await this.empty(open, result).catch(async (error: unknown) => {
        if (!wasOpen) await closeOpen(server, open, true).catch(doNothing); // The first error counts.
        throw error;
      });
    }
    return result;
  }

  private resultOf({ opened: { handle: file }, changeInfo }: Opened): OpenResult {
    const { claim, owner } = this.input;
    const { session } = this.request;
    const stateId = stateIdOf(session.client.key, file, owner);
    const { fileset } = session.client;
    const version =
      fileset === undefined ? undefined : session.server.cell?.versionOf(fileset, file);
    const offers = session.server.lender.offers(session, file);
    return {
      ...BLANK_RESULT,
      file,
      stateId,
      changeInfo: version ? { ...version, atomic: false } : changeInfo,
      flags: offers ? OFFERS_REFERENCES : 0,
      namesFound: claim.type === 'path' ? claim.path.length : 0,
    };
  }

  private async find(): Promise<Opened> {
    const { how, access } = this;
    const { claim } = this.input;
    const { session, store } = this.request;
    const { fences } = session.server;
    if (claim.type === 'previous') {
      refuseUnless(how === undefined);
      await session.unlessClosed(recall(store, claim.file, []));
      // A file may have been made without the permission that it is open with. Its owner could give that.
      return store.open(claim.file, [], { ...access, asOwner: true });
    }
    if (claim.type === 'handle') {
      refuseUnless(how === undefined && !store.isAttribute(claim.file));
      const state = session.server.files.find(claim.file);
      const asOwner = state && session.client.opens.hasAccess(state, this.share.access);
      return store.open(claim.file, [], asOwner ? { ...access, asOwner } : access);
    }
    if (claim.type === 'unlinked') {
      refuseUnless(how?.type !== 'exclusive');
      fences.check(session.client, claim.file);
      return openOrCreate(store, claim.file, [], { ...access, unlinked: true }, how ?? PLAIN);
    }
    refuseUnless(claim.type === 'path', Status.NOTSUPP);
    refuseUnless(claim.path.length > 0);
    if (!how) return store.open(claim.file, claim.path, access);
    // An attribute that is open is a copy, so nothing changes before it is closed.
    if (store.isAttribute(claim.file))
      return openOrCreate(
        store,
        claim.file,
        claim.path,
        { ...access, truncate: this.empties },
        how,
      );
    return this.createAt(claim.file, claim.path, how);
  }

  private async createAt(start: FileHandle, path: Place, how: CreateHow): Promise<Opened> {
    const { store, session } = this.request;
    const { names } = session.server;
    const name = path.at(-1) as ByteString;
    const directory = path.length > 1 ? (await store.lookUp(start, path.slice(0, -1))).file : start;
    return deeperBy(path.length - 1, () =>
      names.alone([directory + name], async () =>
        (await entryToChange(store, directory, name))
          ? this.openExisting(directory, name, how)
          : this.createNew(directory, name, how, path.length),
      ),
    );
  }

  private async openExisting(
    directory: FileHandle,
    name: ByteString,
    how: CreateHow,
  ): Promise<Opened> {
    const { store } = this.request;
    const found = await openOrCreate(store, directory, [name], this.access, how);
    // A process on the server's host may have removed the file since it was looked up.
    return found.created ? finishing(found, () => makeStable(store, directory)) : found;
  }

  private async createNew(
    directory: FileHandle,
    name: ByteString,
    how: CreateHow,
    namesFound: number,
  ): Promise<Opened> {
    const { server, client } = this.request.session;
    const { store } = this.request;
    const opener = { owner: this.input.owner, claims: claimsOf(this.share) };
    const intent = (): Intent => ({
      kind: 'made',
      directory: spotOf(store, directory),
      name,
      type: ObjectType.REGULAR,
      opener,
    });
    const plan = {
      procedure: OPEN,
      file: directory,
      intent,
      expected: { ...BLANK_RESULT, namesFound },
    };
    let made!: Opened;
    await server.fences.guard(client, [directory], () =>
      once(this.request, plan, async () => {
        made = await openOrCreate(store, directory, [name], this.access, how);
        await finishing(made, async () => {
          await makeStable(store, directory);
          if (opener.claims !== 0)
            await afterChange(() =>
              server.claims.record(client, made.opened.handle, opener.claims),
            );
        });
        return this.resultOf(made);
      }),
    );
    return made;
  }

  private empty({ writer, stateId }: Open, result: OpenResult): Promise<void> {
    const name = { file: result.file, stateId: writer ? stateId : NO_STATE_ID };
    return withWriter(this.request, name, (each) =>
      resize(this.request, each, 0, { procedure: OPEN, result }),
    );
  }
}

async function openFile(input: OpenArguments, request: Request): Promise<OpenResult> {
  try {
    return await new Opening(request, input).run();
  } catch (error) {
    // What was written before stays unsynced, with no open to remind us.
    if (input.claim.type === 'previous')
      request.session.server.state.of(input.claim.file).noteUnsynced();
    throw error;
  }
}

/** Whatever fails, the file is closed: the client will not ask again. */
async function close(request: Request, open: Open): Promise<void> {
  const { server, client } = request.session;
  const { locks, fences, store } = server;
  const { file } = open.state;
  try {
    if (locks.active.has(open.state)) await open.transfers.idle();
    await locks.unlockAll(request, open);
    if (open.writer && store.isAttribute(file))
      await fences.guard(client, [file], () => closeOpen(server, open, false));
    else await closeOpen(server, open, false);
  } catch (error) {
    if (!open.isClosed) await locks.forfeit(open).finally(() => closeOpen(server, open, true));
    throw error;
  }
}

export const openHandlers: Handler[] = [
  handle(OPEN, openFile, {
    ...PAST_FENCES,
    refuse({ status, result }) {
      const partly = result as PartlyFound | undefined;
      return { status, result: partly && { ...BLANK_RESULT, ...partly } };
    },
  }),

  handle(
    OPEN_DOWNGRADE,
    async (input, { session: { opens, batches, server } }) => {
      const open = opens.get(input.file, input.stateId);
      batches.flush(input.file);
      await downgradeOpen(server, open, shareOf(input));
      return {};
    },
    PAST_FENCES,
  ),

  handle(
    CLOSE,
    async ({ file, stateId }, request) => {
      const open = request.session.opens.get(file, stateId);
      request.session.batches.flush(file);
      await close(request, open);
      return {};
    },
    PAST_FENCES,
  ),

  // No delegation is ever granted, so there is none to purge or to take back.
  handle(DELEGPURGE, () => ({})),

  handle(DELEGRETURN, () => {
    throw new Refusal(Status.BAD_STATEID);
  }),
];
