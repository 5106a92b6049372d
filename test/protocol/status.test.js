import { constants } from 'node:os';

import t from 'tap';

import { errorOfStatus, Status, statusOfErrno } from '../../dist/protocol/status.js';
import { DRAFT_STATUS, STATUS } from '../support/raw-messages.js';

const { errno } = constants;

t.test('statuses have the numbers of the draft, and of docs/protocol.md', async (t) => {
  t.equal(Object.keys(DRAFT_STATUS).length, 69);
  t.hasStrict(Status, STATUS);
  t.equal(new Set(Object.values(Status)).size, Object.keys(Status).length, 'no number is shared');
  const invented = Object.keys(Status).filter((name) => !(name in DRAFT_STATUS));
  const strays = invented.filter((name) => Status[name] < 1000 || Status[name] >= 2000);
  t.strictSame(strays, [], 'ours lie from 1000 to 1999');
});

t.test('every status makes an error that names it and gives a reason', async (t) => {
  const unclear = Object.entries(Status).filter(([name, number]) => {
    const error = errorOfStatus(number);
    return error.status !== name || !/^E[A-Z]+: \w/.test(error.message) || !(error.errno < 0);
  });
  t.strictSame(unclear, []);
  t.match(errorOfStatus(2, 'open', '/a'), {
    code: 'ENOENT',
    errno: -errno.ENOENT,
    message: "ENOENT: no such file or directory, open '/a'",
  });
});

t.test("an errno travels as the draft's status, or as 2000 plus its number", async (t) => {
  t.equal(statusOfErrno(0), 0);
  const expected = { ENAMETOOLONG: 63, ENOTEMPTY: 66, EDQUOT: 69, ESTALE: 70, ELOOP: 10029 };
  for (const [code, status] of Object.entries({ ...expected, EMFILE: 2024, ETXTBSY: 2026 })) {
    t.equal(statusOfErrno(errno[code]), status, code);
  }
});

t.test('every errno arrives as itself', async (t) => {
  const changed = Object.entries(errno).filter(
    ([, number]) => errorOfStatus(statusOfErrno(number)).errno !== -number,
  );
  t.strictSame(changed, []);
});

t.test('an unknown status is EIO, with its number', async (t) => {
  t.match(errorOfStatus(77777), { code: 'EIO', message: /unknown status 77777/ });
});
