// Which requests deserve CHAIN_FORM (draft sections 4.3.1 and 4.3.2).
import t from 'tap';

import { ChainFlag, ChainForm } from '../../dist/protocol/chaining.js';

const BITS = { F: 0x01, B: 0x02, S: 0x04, H: 0x08, I: 0x10, X: 0x20 };

t.test('the flags have the values of the draft', async (t) => {
  t.strictSame(ChainFlag, { FORWARD: 1, BACK: 2, SAVE: 4, HANDLE: 8, STATE_ID: 16 });
});

// Each request is a class and its flags. One that must be refused is marked with '!'.
const CASES = {
  'any class alone': 'special: bulk: simple: modifying: locking:',
  'open, read': 'simple:FS modifying:FBH bulk:BHI',
  'lock, read, unlock': 'locking:F bulk:FBHI locking:BHI',
  'a special request cannot start a chain': '!special:F',
  'a special request cannot end a chain': 'simple:F !special:B',
  'BACK without FORWARD before it': 'simple: !simple:B',
  'FORWARD without BACK after it': 'simple:F !simple: simple:',
  'a change after a bulk fetch': 'bulk:F !modifying:B',
  'a change some steps after a bulk fetch': 'bulk:F simple:FB locking:FB !modifying:B',
  'a bulk fetch in an earlier chain': 'simple:F bulk:B simple:F modifying:B modifying:',
  'SAVE on the last step': '!simple:S simple:F !simple:BS',
  'SAVE on other classes': '!bulk:FS simple:B !modifying:FS simple:B !locking:FS',
  'inheriting in a first step': '!simple:H !bulk:I !simple:FH',
  'a flag that the draft does not have': '!simple:X',
};

t.test('the rules', async (t) => {
  for (const [name, requests] of Object.entries(CASES)) {
    const form = new ChainForm();
    const judged = requests.split(' ').map((request) => {
      const [procedureClass, letters] = request.replace('!', '').split(':');
      const flags = [...letters].reduce((all, letter) => all | BITS[letter], 0);
      return `${form.accept(flags, procedureClass) ? '' : '!'}${procedureClass}:${letters}`;
    });
    t.equal(judged.join(' '), requests, name);
  }
});

t.test('a chain is open for as long as a step is promised', async (t) => {
  const form = new ChainForm();
  const states = [0, BITS.F, BITS.F | BITS.B, BITS.B].map((flags) => {
    form.accept(flags, 'simple');
    return form.isOpen;
  });
  t.strictSame(states, [false, true, true, false]);
});
