// Random scatter/gather lists, and what they must do to a file.
import assert from 'node:assert/strict';

import fc from 'fast-check';

import { seededBytes } from './fixtures.js';

export const MAX_LIST_BYTES = 1_200_000;
/** Between two buffers of a list, where nothing may be written. */
const GAP_BYTES = 3;
const MAX_CUTS = 450;
export const MEMORY_BYTES = MAX_LIST_BYTES + (MAX_CUTS + 2) * GAP_BYTES;
const UNTOUCHED = 0xa5;

const cuts = fc.oneof(
  { weight: 4, arbitrary: fc.array(fc.nat(1000), { maxLength: 6 }) },
  { weight: 1, arbitrary: fc.array(fc.nat(1000), { minLength: 300, maxLength: MAX_CUTS }) },
);

export const lists = fc.record({
  op: fc.constantFrom('write', 'read'),
  length: fc.oneof(fc.nat(40), fc.nat(9000), fc.nat(100_000)),
  position: fc.nat(60_000),
  rangeCuts: cuts,
  bufferCuts: cuts,
  rangeGap: fc.constantFrom(0, 1, 100),
  isBackwards: fc.boolean(),
  memory: fc.constantFrom('registered', 'ordinary', 'mixed'),
  latencyMs: fc.constantFrom(0, 1),
});

/** Lists that a few random runs might miss. */
export function largeLists(memory) {
  const every = (step, count) => Array.from({ length: count }, (_, index) => index * step);
  const common = { position: 7, rangeGap: 1, isBackwards: false, memory, latencyMs: 0 };
  const large = { ...common, length: MAX_LIST_BYTES, rangeCuts: [300, 300], bufferCuts: [0, 950] };
  const many = { ...common, length: 9000, rangeCuts: every(4, 250), bufferCuts: every(3, 330) };
  return [large, many].flatMap((list) => [
    { ...list, op: 'write' },
    { ...list, op: 'read' },
    { ...list, op: 'read', position: 5000 },
  ]);
}

/** Stretches that add up to `length`, `gap` apart. Cuts are in thousandths, and may coincide. */
function stretches(length, cutsAt, start, gap) {
  const ends = cutsAt.map((cut) => Math.floor((cut * length) / 1000)).sort((a, b) => a - b);
  return [...ends, length].map((end, index) => {
    const from = ends[index - 1] ?? 0;
    return { position: start + from + index * gap, length: end - from };
  });
}

const partOf = (bytes, { position, length }) => bytes.subarray(position, position + length);

/** Runs the lists in turn on a new file. `registered` has MEMORY_BYTES. */
export async function checkLists(client, registered, all) {
  const file = await client.open('model', 'w+');
  let model = Buffer.alloc(0);
  for (const [seed, list] of all.entries()) {
    const { op, length, latencyMs } = list;
    const ranges = stretches(length, list.rangeCuts, list.position, list.rangeGap);
    if (list.isBackwards) ranges.reverse();
    const places = stretches(length, list.bufferCuts, GAP_BYTES, GAP_BYTES);
    const span = length + (places.length + 1) * GAP_BYTES;
    const memories = [registered.subarray(0, span), Buffer.alloc(span)];
    for (const memory of memories) memory.fill(UNTOUCHED);
    const kindOf = (index) => ({ registered: 0, ordinary: 1, mixed: index % 2 })[list.memory];
    const buffers = places.map((place, index) => partOf(memories[kindOf(index)], place));
    const submit = () => client.submitBatch([{ file, op, ranges, buffers }], { latencyMs })[0];

    if (op === 'write') {
      const data = seededBytes(length, seed);
      buffers.reduce((at, buffer) => at + data.copy(buffer, 0, at), 0);
      const ends = ranges.map((range) => range.length && range.position + range.length);
      model = Buffer.concat([model, Buffer.alloc(Math.max(model.length, ...ends) - model.length)]);
      ranges.reduce((at, range) => at + data.copy(partOf(model, range), 0, at), 0);
      assert.equal(await submit().wait(), length);
    } else {
      const short = ranges.findIndex((range) => partOf(model, range).length < range.length);
      const reached = short < 0 ? ranges : ranges.slice(0, short + 1);
      const expected = Buffer.concat(reached.map((range) => partOf(model, range)));
      assert.equal(await submit().wait(), expected.length);
      assert.ok(Buffer.concat(buffers).subarray(0, expected.length).equals(expected), 'the data');
    }
    for (const buffer of buffers) buffer.fill(UNTOUCHED);
    const untouched = Buffer.alloc(span, UNTOUCHED);
    for (const memory of memories) assert.ok(memory.equals(untouched), 'around the buffers');
  }
  await file.close();
  assert.ok((await client.readFile('model')).equals(model), 'the file');
}
