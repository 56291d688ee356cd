// Reading a chunk of quantised primitives. formats/chunks.py writes it, and formats/columns.py names the columns.

import { DAMAGED, Failure } from "../failure.js";

/** @import { Level, Model } from "./contents.js" */

const CENTRE = 0;
const VALUES = 3;
const MAX_LEVEL = 100;
const MAX_DIGITS = 5;
const MAX_PREDICTION = 2 ** 30;
const POWERS = Float64Array.from({ length: 2 * MAX_LEVEL + 1 }, (_, index) => 2 ** (index - MAX_LEVEL));

/**
 * Splits the levels of detail into chunks. A chunk's primitives are numbered from its index times the chunks' size.
 * @param {Model} model
 */
export function chunksOf({ levels, chunkSize }) {
  return levels.flatMap((level) =>
    Array.from({ length: Math.ceil(level.count / chunkSize) }, (_, index) => ({
      level,
      count: Math.min(chunkSize, level.count - index * chunkSize),
    })),
  );
}

/** @typedef {{ first: number, count: number }} Range The numbers of one level's primitives. */

/**
 * @param {Model} model
 * @returns {Range[]}
 */
export function rangesOf({ levels, chunkSize }) {
  let next = 0;
  return levels.map(({ count }) => {
    const first = next;
    next += Math.ceil(count / chunkSize) * chunkSize;
    return { first, count };
  });
}

/**
 * Returns the columns of `count` primitives, row by row.
 * @param {Uint8Array} bytes
 * @param {number} count
 * @param {number[]} widths
 * @param {Level} level
 */
export function columnsFrom(bytes, count, widths, { units, origins }) {
  const reader = new Reader(bytes);
  const differences = widths.map(() => reader.integers(count));
  const stride = units.length;
  const columns = new Float32Array(count * stride);
  let first = 0;
  for (const [group, width] of widths.entries()) {
    const levels = Uint8Array.from(differences[group], (own, row) =>
      group === VALUES ? own + MAX_LEVEL : own + differences[VALUES][row] + MAX_LEVEL,
    );
    const places = placesByLevel(levels);
    const multiples = reader.integers(count * width);
    if (group === CENTRE) {
      addPredictions(multiples, places, levels);
    }
    for (let row = 0; row < count; row++) {
      const step = POWERS[levels[row]];
      for (let offset = 0, column = first; offset < width; offset++, column++) {
        columns[row * stride + column] =
          multiples[places[row] * width + offset] * step * units[column] + origins[column];
      }
    }
    first += width;
  }
  reader.expectEnd();
  return columns;
}

/**
 * Returns where each row comes when the rows are sorted by their levels, with equal ones in their own order.
 * @param {Uint8Array} levels
 */
function placesByLevel(levels) {
  const next = new Int32Array(257);
  for (const level of levels) {
    next[level + 1]++;
  }
  for (let level = 1; level < next.length; level++) {
    next[level] += next[level - 1];
  }
  return Int32Array.from(levels, (level) => next[level]++);
}

/**
 * Each centre is given in its own steps, counted from the one before it.
 * @param {Float64Array} multiples
 * @param {Int32Array} places
 * @param {Uint8Array} levels
 */
function addPredictions(multiples, places, levels) {
  for (let axis = 0; axis < 3; axis++) {
    let value = 0;
    for (let row = 0; row < levels.length; row++) {
      const step = POWERS[levels[row]];
      const prediction = Math.floor(value / step + 0.5);
      const at = 3 * places[row] + axis;
      multiples[at] += Math.abs(prediction) < MAX_PREDICTION ? prediction : 0;
      value = multiples[at] * step;
    }
  }
}

class Reader {
  #bytes;
  #at = 0;

  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    this.#bytes = bytes;
  }

  /**
   * Reads the lowest byte of each zigzag-coded integer, then the next of those that have one, and so on.
   * @param {number} count
   */
  integers(count) {
    const bytes = this.#bytes;
    const values = new Float64Array(count);
    const unfinished = new Int32Array(count);
    let left = 0;
    let at = this.#at;
    // The lowest bit is the sign. A negative integer is one less than the negated rest.
    for (let index = 0; index < count; index++) {
      const byte = bytes[at++];
      values[index] = ((byte & 127) >> 1) ^ -(byte & 1);
      unfinished[left] = index;
      left += byte >> 7;
    }
    for (let place = 1, worth = 64; place < MAX_DIGITS; place++, worth *= 128) {
      const before = left;
      left = 0;
      for (let entry = 0; entry < before; entry++) {
        const byte = bytes[at++];
        const index = unfinished[entry];
        values[index] += (values[index] < 0 ? -worth : worth) * (byte & 127);
        unfinished[left] = index;
        left += byte >> 7;
      }
    }
    this.#at = at;
    return values;
  }

  expectEnd() {
    if (this.#at !== this.#bytes.length) {
      throw new Failure(DAMAGED);
    }
  }
}
