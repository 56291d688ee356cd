// Ordering primitives by the depth of their centres, with a stable radix sort of 32-bit keys.

/** @import { Vector } from "../view/vectors.js" */

const DIGIT_BITS = 11;
const DIGITS = 1 << DIGIT_BITS;
const DIGIT_MASK = DIGITS - 1;

export class DepthSort {
  /**
   * @param {number} count
   * @param {number} first The index of the first primitive.
   */
  constructor(count, first) {
    this.first = first;
    this.centres = new Float32Array(3 * count);
    this.keys = new Int32Array(count);
    // Each key has its index beside it in these two, so that moving a primitive touches one cache line.
    this.byLow = new Int32Array(2 * count);
    this.byMiddle = new Int32Array(2 * count);
  }

  /**
   * Fills the start of `order` with the primitives' indices, from front to back.
   * @param {Vector} eye
   * @param {Vector} forward
   * @param {Uint32Array} order
   */
  sort(eye, forward, order) {
    const { keys, byLow, byMiddle } = this;
    const [low, middle, high] = this.#makeKeys(eye, forward).map(startsFromCounts);
    spreadByLow(keys, this.first, low, byLow);
    spreadByMiddle(byLow, middle, byMiddle);
    spreadByHigh(byMiddle, high, order);
  }

  /**
   * Returns how often each value occurs as the low, the middle and the high digit of a key.
   * @param {Vector} eye
   * @param {Vector} forward
   */
  #makeKeys([eyeX, eyeY, eyeZ], [x, y, z]) {
    const { centres, keys } = this;
    const depths = new Float32Array(keys.buffer);
    const eyeDepth = eyeX * x + eyeY * y + eyeZ * z;
    const low = new Int32Array(DIGITS);
    const middle = new Int32Array(DIGITS);
    const high = new Int32Array(DIGITS);
    for (let index = 0; index < keys.length; index++) {
      depths[index] = centres[3 * index] * x + centres[3 * index + 1] * y + centres[3 * index + 2] * z - eyeDepth;
      // Flipping a float's sign bit, or all the bits of a negative one, makes it sort as an unsigned integer.
      const key = keys[index] ^ ((keys[index] >> 31) | (1 << 31));
      keys[index] = key;
      low[key & DIGIT_MASK]++;
      middle[(key >>> DIGIT_BITS) & DIGIT_MASK]++;
      high[key >>> (2 * DIGIT_BITS)]++;
    }
    return [low, middle, high];
  }
}

/**
 * Replaces each count by the sum of those before it.
 * @param {Int32Array} counts
 */
function startsFromCounts(counts) {
  let sum = 0;
  for (let digit = 0; digit < counts.length; digit++) {
    const count = counts[digit];
    counts[digit] = sum;
    sum += count;
  }
  return counts;
}

// Each pass is a function of its own, which the browser compiles whole after its first call.

/**
 * @param {Int32Array} keys
 * @param {number} first
 * @param {Int32Array} starts
 * @param {Int32Array} pairs
 */
function spreadByLow(keys, first, starts, pairs) {
  for (let index = 0; index < keys.length; index++) {
    const key = keys[index];
    const place = starts[key & DIGIT_MASK]++ << 1;
    pairs[place] = key;
    pairs[place + 1] = first + index;
  }
}

/**
 * @param {Int32Array} from
 * @param {Int32Array} starts
 * @param {Int32Array} pairs
 */
function spreadByMiddle(from, starts, pairs) {
  for (let at = 0; at < from.length; at += 2) {
    const key = from[at];
    const place = starts[(key >>> DIGIT_BITS) & DIGIT_MASK]++ << 1;
    pairs[place] = key;
    pairs[place + 1] = from[at + 1];
  }
}

/**
 * @param {Int32Array} from
 * @param {Int32Array} starts
 * @param {Uint32Array} order
 */
function spreadByHigh(from, starts, order) {
  for (let at = 0; at < from.length; at += 2) {
    order[starts[from[at] >>> (2 * DIGIT_BITS)]++] = from[at + 1];
  }
}
