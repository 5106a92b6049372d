// Every layout, in both byte orders, on damaged messages and on noise.
import assert from 'node:assert/strict';

import t from 'tap';

import { requestHeader, responseHeader } from '../../dist/protocol/header.js';
import { readSection } from '../../dist/protocol/procedure.js';
import { MalformedMessage, Reader, wireMemory } from '../../dist/protocol/wire.js';
import { encode, procedures } from '../support/layouts.js';
import { mutate, noise } from './mutate.js';
import { Samples } from './samples.js';
import { forEachSeed } from './seeds.js';

const SECTIONS = { requestHeader, responseHeader };
for (const [name, procedure] of Object.entries(procedures)) {
  SECTIONS[`${name}.arguments`] = procedure.arguments;
  SECTIONS[`${name}.result`] = procedure.result;
}

const MALFORMED = Symbol('malformed');
const START = 4096;
const memory = wireMemory(Buffer.alloc(4 * START));

/** Its values, and the bytes of its strings. */
function sizeOf(value) {
  if (typeof value === 'string' || Buffer.isBuffer(value)) return 1 + value.length;
  if (typeof value !== 'object') return 1;
  return Object.values(value).reduce((sum, member) => sum + sizeOf(member), 1);
}

function decodeAmid(filler, section, bytes, little) {
  memory.bytes.fill(filler).set(bytes, START);
  try {
    return readSection(new Reader(memory, START + bytes.length, little), section, START);
  } catch (error) {
    if (error instanceof MalformedMessage) return MALFORMED;
    throw error;
  }
}

function check(name, bytes, little) {
  try {
    const value = decodeAmid(0, SECTIONS[name], bytes, little);
    assert.deepEqual(decodeAmid(1, SECTIONS[name], bytes, little), value, 'it read other bytes');
    assert.ok(sizeOf(value) <= 8 * bytes.length + 8, 'it is far larger than its message');
    return value;
  } catch (cause) {
    throw new Error(`${name}, ${little ? 'little' : 'big'}: ${bytes.toString('hex')}`, { cause });
  }
}

t.test('a message is malformed, or decodes from its own bytes to a bounded value', async (t) => {
  await forEachSeed(t, 40, (random) => {
    const samples = new Samples(random);
    for (const [name, section] of Object.entries(SECTIONS)) {
      if (section.size === 0) continue;
      for (const little of [true, false]) {
        const sound = encode(section, samples.valueFor(name), little);
        assert.notEqual(check(name, sound, little), MALFORMED, `${name} is sound`);
        for (let count = 0; count < 8; count++) check(name, mutate(random, sound, little), little);
        check(name, noise(random, little), little);
      }
    }
  });
});

t.test('references that share a target cannot multiply the work', async (t) => {
  const words = (...values) => Buffer.from(Uint32Array.from(values.flat(Infinity)).buffer);
  const times = (count, ...element) => [count, Array(count).fill(element)];
  const zeros = (count) => Array(count).fill(0);

  // An array of ids, all of which are the string behind it.
  const ids = (count, length) =>
    words(8, 0, times(count, 4 + 4 * count), length, zeros(length / 4));
  t.equal(check('GET_FENCING_LIST.result', ids(999, 4000), true), MALFORMED);
  t.strictSame(check('GET_FENCING_LIST.result', ids(3, 4), true).ids, Array(3).fill('\0\0\0\0'));

  // 300 lists of locations are one list, whose 300 paths are one path of 300 names.
  const attributes = [8, 0, 2 ** 29, 0, 2 ** 29, 0, 24, 0];
  const lists = [times(300, 4816, 2408), 0, times(300, 2412, 2408), 0];
  t.equal(check('GET_FSATTR.result', words(attributes, lists, 300, zeros(700)), true), MALFORMED);
});
