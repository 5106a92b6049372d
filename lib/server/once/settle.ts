// At a start, turns each intent of the last run into a response if it came true, or else drops it.
import { crc32 } from 'node:zlib';

import { type ByteString } from '../../base/byte-string.js';
import { Refusal, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { readBytes, sizeOf } from '../../storage/file-bytes.js';
import { type Namespace } from '../../storage/namespace.js';
import { entryToChange, type StoreFile } from '../../storage/store.js';
import { stateIdOf } from '../files/opens.js';
import { type ExportState } from '../state/export-state.js';
import { type AppendIntent, type Intent, type Response, type Spot } from '../state/records.js';
import { pagesOf } from './appends.js';
import { makeStable } from './intents.js';
import { SESSION_ID_BYTES } from './responses.js';

interface Unsettled<Kind = Intent> {
  key: ByteString;
  response: Response;
  intent: Kind;
}

type Verdict = 'whole' | 'absent' | 'torn' | 'foreign';

async function judgeAppend(
  file: StoreFile,
  { position, length, sums }: AppendIntent,
  size: number,
): Promise<Verdict> {
  if (size < position + Math.min(length, 1)) return 'absent';
  const data = await readBytes(file, position, length);
  let verdict: Verdict = 'whole';
  for (const [index, { start, end }] of pagesOf({
    start: position,
    end: position + length,
  }).entries()) {
    const page = data.subarray(start - position, end - position);
    if (page.length === end - start && crc32(page) === sums[index]) continue;
    if (page.some((byte) => byte !== 0)) return 'foreign';
    verdict = 'torn';
  }
  return verdict;
}

class Settlement {
  constructor(
    private readonly store: Namespace,
    private readonly state: ExportState,
  ) {}

  async run(): Promise<void> {
    const appends = new Map<FileHandle, Unsettled<AppendIntent>[]>();
    for (const [key, { intent, ...response }] of [...this.state.responses.rows]) {
      if (intent?.kind === 'appended') {
        const { file } = intent.target;
        appends.set(file, [...(appends.get(file) ?? []), { key, response, intent }]);
      } else if (intent) {
        await this.orInDoubt([{ key, response, intent }], async () => {
          const body = await this.bodyIfTrue({ key, response, intent });
          this.decide(key, body === undefined ? undefined : { ...response, body });
        });
        if (intent.kind === 'resized') this.state.addBarrier(intent.target.file);
      }
    }
    for (const [file, group] of appends) {
      group.sort((a, b) => a.intent.position - b.intent.position);
      await this.orInDoubt(group, () => this.settleAppends(group));
      this.state.addBarrier(file);
    }
  }

  /** A file that cannot be examined or synced leaves its changes in doubt, and the server starts. */
  private async orInDoubt(group: readonly Unsettled[], settle: () => Promise<void>): Promise<void> {
    try {
      await settle();
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      for (const { key, response } of group)
        this.decide(key, { ...response, status: Status.IN_DOUBT, body: '' });
    }
  }

  private decide(key: ByteString, response: Response | undefined): void {
    if (response) this.state.responses.set(key, response);
    else this.state.responses.delete(key);
  }

  private find({ file, place }: Spot): Promise<FileHandle | undefined> {
    return this.store.recall(file, place, Infinity);
  }

  /** A change that survived a kill may be only in the kernel's cache, so it is synced first. */
  private async bodyIfTrue({
    key,
    response: { body },
    intent,
  }: Unsettled<Exclude<Intent, AppendIntent>>): Promise<ByteString | undefined> {
    const { store } = this;
    if (intent.kind === 'resized') {
      const file = await this.find(intent.target);
      if (file === undefined || (await sizeOf(store, file)) !== intent.size) return undefined;
      await makeStable(store, file);
      return body;
    }
    const directory = await this.find(intent.directory);
    if (directory === undefined) return intent.kind === 'removed' ? body : undefined;
    const entry = await entryToChange(store, directory, intent.name);
    if (intent.kind !== 'made') {
      if ((String(entry?.attributes.fileId) === intent.fileId) !== (intent.kind === 'named'))
        return undefined;
      const from =
        intent.kind === 'named' && intent.from ? await this.find(intent.from) : undefined;
      await makeStable(store, directory, from ?? directory);
      return body;
    }
    if (entry?.attributes.type !== intent.type) return undefined;
    await makeStable(store, directory);
    // The results of CREATE and OPEN start with the handle, and in OPEN's the state id follows.
    let start = entry.file;
    const client = this.state.sessions.rows.get(key.slice(0, SESSION_ID_BYTES))?.client;
    if (intent.opener && client !== undefined) {
      start += stateIdOf(client, entry.file, intent.opener.owner);
      if (intent.opener.claims !== 0)
        this.state.claims.set(entry.file + client, intent.opener.claims);
    }
    return start + body.slice(start.length);
  }

  /** What follows the last whole append is cut off, but only if all of it is known to be ours. */
  private async settleAppends(group: Unsettled<AppendIntent>[]): Promise<void> {
    const { store } = this;
    const last = (group.at(-1) as Unsettled<AppendIntent>).intent;
    const handle = await this.find(last.target);
    if (handle === undefined) {
      for (const { key } of group) this.decide(key, undefined);
      return;
    }
    const size = await sizeOf(store, handle);
    const verdicts = await this.withFile(handle, 'read', async (file) => {
      const all: Verdict[] = [];
      for (const { intent } of group) all.push(await judgeAppend(file, intent, size));
      return all;
    });
    const wholeCount = [...(verdicts ?? []), 'absent'].findIndex((verdict) => verdict !== 'whole');
    const cut = group[wholeCount]?.intent.position ?? size;
    let isKnown = size <= cut;
    if (
      !isKnown &&
      size <= last.position + last.length &&
      verdicts?.includes('foreign') === false
    ) {
      await this.withFile(handle, 'write', async (file) => {
        await file.truncate(cut);
        isKnown = true;
      });
    }
    await makeStable(store, handle);
    group.forEach(({ key, response }, index) => {
      const inDoubt = { ...response, status: Status.IN_DOUBT, body: '' };
      this.decide(key, index < wholeCount ? response : isKnown ? undefined : inDoubt);
    });
  }

  /** Undefined if the file cannot be opened like that. The caller then assumes nothing about it. */
  private async withFile<T>(
    handle: FileHandle,
    access: 'read' | 'write',
    work: (file: StoreFile) => Promise<T>,
  ): Promise<T | undefined> {
    const found = await (async () => this.store.open(handle, [], { [access]: true }))().catch(
      () => undefined,
    );
    return found && work(found.opened).finally(() => found.opened.close());
  }
}

export async function settleIntents(store: Namespace, state: ExportState): Promise<void> {
  await new Settlement(store, state).run();
}
