import { type ValueOf } from '../../protocol/layout.js';
import { CLOSE, OPEN } from '../../protocol/procedures/files.js';
import { Refusal, Status } from '../../protocol/status.js';
import { ShareAccess } from '../../protocol/types.js';
import { type OpenRequest, type PartlyFound } from '../../storage/store.js';
import { type Handler } from '../request.js';
import { handle } from './handle.js';

type OpenArguments = ValueOf<typeof OPEN.arguments>;
type OpenResult = ValueOf<typeof OPEN.result>;

const DEFAULT_MODE = 0o644;

const BLANK_RESULT: OpenResult = {
  file: '',
  stateId: '',
  changeInfo: { before: 0n, after: 0n, atomic: false },
  namesFound: 0,
  flags: 0,
  delegation: { type: 'none' },
};

function openRequestOf(input: OpenArguments): OpenRequest {
  const { access, creation } = input;
  if (access < ShareAccess.READ || access > ShareAccess.BOTH) throw new Refusal(Status.INVAL);
  if (input.denyDelete) throw new Refusal(Status.DENYDISP_NOTSUPP);
  if (input.deny !== 0 || input.shareKeyType !== 0) throw new Refusal(Status.NOTSUPP);
  const how = creation.type === 'create' ? creation.how : undefined;
  if (how?.type === 'exclusive') throw new Refusal(Status.NOTSUPP);
  const { mode = DEFAULT_MODE, size, ...others } = how?.attributes.values ?? {};
  if (Object.keys(others).length > 0 || (size ?? 0n) !== 0n) throw new Refusal(Status.NOTSUPP);
  return {
    read: (access & ShareAccess.READ) !== 0,
    write: (access & ShareAccess.WRITE) !== 0,
    create: how !== undefined,
    exclusive: how?.type === 'guarded',
    truncate: size === 0n,
    mode,
  };
}

export const openHandlers: Handler[] = [
  handle(
    OPEN,
    async (input, { session }) => {
      const { claim, owner, access } = input;
      if (claim.type !== 'path') throw new Refusal(Status.NOTSUPP);
      if (claim.path.length === 0) throw new Refusal(Status.INVAL);
      const request = openRequestOf(input);
      const { store, readOnly } = session.server;
      if (readOnly && (request.write || request.create)) throw new Refusal(Status.ROFS);
      const { opened, changeInfo } = await store.open(claim.file, claim.path, request);
      const { stateId } = session.opens.add(owner, opened, access);
      const namesFound = claim.path.length;
      return { ...BLANK_RESULT, file: opened.handle, stateId, changeInfo, namesFound };
    },
    {
      refuse({ status, result }) {
        const partly = result as PartlyFound | undefined;
        return { status, result: partly && { ...BLANK_RESULT, ...partly } };
      },
    },
  ),

  handle(CLOSE, async ({ file, stateId }, { session: { opens } }) => {
    await opens.close(opens.get(file, stateId));
    return {};
  }),
];
