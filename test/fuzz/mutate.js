// Damage of the kinds that get past a careless decoder.
const WORDS = [0, 1, 2, 3, 4, 7, 8, 255, 1000, 1001, 4096, 65535, 65536, 2 ** 20, 2 ** 20 + 1];
const HIGH_WORDS = [2 ** 21 - 1, 2 ** 21, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 8, 2 ** 32 - 1];
const LONGS = [31n, 32n, 53n, 63n, 64n].flatMap((bits) => [2n ** bits - 1n, 2n ** bits - 4096n]);

/** Each may change `bytes` in place, and returns the result if that is another buffer. */
const MUTATIONS = [
  function flipBit({ random, bytes }) {
    bytes[random.below(bytes.length)] ^= 1 << random.below(8);
  },
  function setWord({ random, view, word, little }) {
    view.setUint32(word, random.pick(random.pick([WORDS, HIGH_WORDS])), little);
  },
  function nudgeWord({ random, view, word, little }) {
    view.setUint32(word, view.getUint32(word, little) + random.pick([-8, -1, 1, 8]), little);
  },
  function pointElsewhere({ random, bytes, view, word, little }) {
    view.setUint32(word, 8 * random.below(bytes.length / 8 + 2), little);
  },
  function setLong({ random, bytes, view, little }) {
    view.setBigUint64(8 * random.below(bytes.length >> 3), random.pick(LONGS), little);
  },
  function copyWithin({ random, bytes, word }) {
    const from = 4 * random.below(bytes.length >> 2);
    bytes.copyWithin(word, from, from + 4 * (1 + random.below(8)));
  },
  function cutOrExtend({ random, bytes }) {
    return random.oneIn(2) ? bytes.subarray(0, random.below(bytes.length)) : extend(random, bytes);
  },
];

function extend(random, bytes) {
  return Buffer.concat([bytes, random.bytes(1 + random.below(64))]);
}

/** A copy with one fault, or a few. */
export function mutate(random, original, little) {
  let bytes = Buffer.from(original);
  do {
    if (bytes.length < 8) return extend(random, bytes);
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const word = 4 * random.below(bytes.length >> 2);
    bytes = random.pick(MUTATIONS)({ random, bytes, view, word, little }) ?? bytes;
  } while (random.oneIn(3));
  return bytes;
}

/** Random bytes; or random small words, which make tags, counts and references that lead somewhere. */
export function noise(random, little) {
  if (random.oneIn(2)) return random.bytes(random.below(300));
  const words = random.few(() => random.below(4) * random.pick([1, 1, 8, 40]), 120);
  const bytes = Buffer.from(Uint32Array.from(words).buffer);
  return little ? bytes : bytes.swap32();
}
