// Calls about a file's data that move none of it.
import { type Advice, asksForPrefetch, isUnwanted, PATTERNS } from '../../protocol/hints.js';
import { ALLOCATE, CACHE_HINT, COMMIT, FIND_DATA } from '../../protocol/procedures/data.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { withReader, withWriter } from '../files/file-use.js';
import { allocate } from '../once/resize.js';
import { type Handler } from '../request.js';
import { handle } from './handle.js';
import { checkMayUse } from './use-check.js';

const ADVICE_BY_PATTERN = new Map<number, Advice>(
  Object.entries(PATTERNS).map(([advice, pattern]) => [pattern, advice as Advice]),
);

export const dataHandlers: Handler[] = [
  handle(COMMIT, async ({ file }, { session, store }) => {
    session.batches.flush(file);
    return { verifier: (await store.commit(file)).toString('latin1') };
  }),

  handle(CACHE_HINT, async ({ file, position, length, pattern, hint }, request) => {
    const advice = ADVICE_BY_PATTERN.get(pattern);
    refuseUnless(advice !== undefined);
    const all = new Set([advice]);
    if (asksForPrefetch(hint)) all.add('willneed');
    if (isUnwanted(hint)) all.add('dontneed');
    await checkMayUse(request, file);
    for (const each of all) await request.store.advise(file, each, { position, length });
    return {};
  }),

  handle(ALLOCATE, async (input, request) => {
    const { position, length, keepsSize } = input;
    refuseUnless(length > 0);
    refuseUnless(Number.isSafeInteger(position + length), Status.FBIG);
    await withWriter(request, input, (writer) =>
      allocate(request, writer, { position, length }, keepsSize),
    );
    return {};
  }),

  handle(FIND_DATA, async (input, request) => {
    const { start, end } = await withReader(request, input, (file) =>
      file.findData(input.position),
    );
    // Another program may have made the file longer than a reply can say.
    const most = Number.MAX_SAFE_INTEGER;
    refuseUnless(start < most || start === end, Status.FBIG);
    return { start: Math.min(start, most), end: Math.min(end, most) };
  }),
];
