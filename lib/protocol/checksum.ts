// The ones-complement Fletcher-32 checksum of draft section 3.2.5.
//
// The draft sums 16-bit words in the session's byte order and stores S2 and S1 in that order too.
// Swapping the bytes of a word multiplies it by 256 modulo 65535, and the seed is a palindrome, so
// the four bytes on the wire are the same either way. We always work in little-endian.

const MODULUS = 65535;

/** Returns the number whose little-endian bytes go on the wire. */
export function fletcher32(view: DataView, start: number, end: number): number {
  let first = 0x0101;
  let second = 0;
  for (let at = start; at < end; at += 2) {
    first += at + 1 < end ? view.getUint16(at, true) : view.getUint8(at);
    if (first > MODULUS) first -= MODULUS;
    second += first;
    if (second > MODULUS) second -= MODULUS;
  }
  return first * 0x10000 + second;
}
