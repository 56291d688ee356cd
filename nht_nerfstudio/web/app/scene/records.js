// Packing the primitives as the shaders read them. web/records.py has the layout.

/** @import { Model } from "./contents.js" */

const MAX_INTEGER = 2 ** 15 - 1;
// These are places among a record's 16-bit integers. The centre takes those before them.
const LOGIT = 6;
const SHARPNESS = 7;
const SHAPE = 8;
const LATENTS = 16;

/**
 * Returns a whole chunk of records, in which zeros follow those of the columns.
 * @param {Float32Array} columns
 * @param {Model} model
 */
export function recordsFrom(columns, { chunkSize, groupWidths, recordBytes, steps, primitive, encoding, latents }) {
  const [, frameWidth, sizeWidth, ...featureWidths] = groupWidths;
  const featureCount = featureWidths.reduce((sum, width) => sum + width);
  const firstFeature = 3 + frameWidth + sizeWidth;
  const stride = firstFeature + featureCount;
  const featurePlaces = Int32Array.from({ length: featureCount }, (_, index) =>
    encoding === "sh" ? 4 * Math.floor(index / 3) + (index % 3) : 4 * (index % latents) + Math.floor(index / latents),
  );
  const packShape = primitive === "triangle" ? packTriangle : packEllipsoid;
  const perStep = 1 / steps.latent;

  const floats = new Float32Array((chunkSize * recordBytes) / 4);
  const integers = new Uint16Array(floats.buffer);
  for (let from = 0, to = 0; from < columns.length; from += stride, to += recordBytes / 2) {
    for (let axis = 0; axis < 3; axis++) {
      floats[to / 2 + axis] = columns[from + axis];
    }
    integers[to + LOGIT] = zigzag(columns[from + firstFeature - 1] / steps.logit);
    packShape(columns, from + 3, sizeWidth - 1, steps, integers, to);
    for (let index = 0; index < featureCount; index++) {
      integers[to + LATENTS + featurePlaces[index]] = zigzag(columns[from + firstFeature + index] * perStep);
    }
  }
  return new Uint32Array(floats.buffer);
}

/**
 * Reads the frame and the scales at `from`, and writes them to the record at `to`.
 * @callback PackShape
 * @param {Float32Array} columns
 * @param {number} from
 * @param {number} scales
 * @param {Model["steps"]} steps
 * @param {Uint16Array} integers
 * @param {number} to
 * @returns {void}
 */

/** @type {PackShape} */
function packEllipsoid(columns, from, scales, steps, integers, to) {
  const squares = columns[from] ** 2 + columns[from + 1] ** 2 + columns[from + 2] ** 2;
  const unit = (1 + squares) * steps.unit;
  integers[to + SHAPE] = zigzag((1 - squares) / unit);
  for (let axis = 0; axis < 3; axis++) {
    integers[to + SHAPE + 1 + axis] = zigzag((2 * columns[from + axis]) / unit);
  }
  for (let axis = 0; axis < scales; axis++) {
    integers[to + SHAPE + 4 + axis] = zigzag(columns[from + 3 + axis] / steps.log);
  }
}

/** @type {PackShape} */
function packTriangle(columns, from, _, steps, integers, to) {
  let largest = 1e-30;
  for (let index = 0; index < 6; index++) {
    largest = Math.max(largest, Math.abs(columns[from + index]));
  }
  const logUnit = Math.floor(Math.log(largest));
  for (let index = 0; index < 6; index++) {
    integers[to + SHAPE + index] = zigzag(columns[from + index] / Math.exp(logUnit) / steps.unit);
  }
  integers[to + SHAPE + 6] = zigzag(logUnit);
  integers[to + SHARPNESS] = zigzag(columns[from + 6] / steps.log);
}

/** @param {number} steps */
function zigzag(steps) {
  const integer = (Math.min(Math.max(steps, -MAX_INTEGER), MAX_INTEGER) + (steps < 0 ? -0.5 : 0.5)) | 0;
  return (integer << 1) ^ (integer >> 31);
}
