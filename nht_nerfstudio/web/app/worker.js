// The worker's entry. It unpacks the chunks, keeps the primitives' centres, and sorts them. scene/helper.js calls it.

import { Failure } from "./failure.js";
import { chunksOf, columnsFrom, rangesOf } from "./scene/chunks.js";
import { recordsFrom } from "./scene/records.js";
import { DepthSort } from "./scene/sort.js";
import { inflated } from "./scene/unpack.js";

/** @import { Model } from "./scene/contents.js" */
/** @import { Vector } from "./view/vectors.js" */

/**
 * @typedef {{ task: "unpack", model: Model, index: number, text: string }} UnpackRequest
 * @typedef {{ task: "sort", level: number, eye: Vector, forward: Vector, order: Uint32Array }} SortRequest
 * @typedef {{ id: number, result: Uint32Array } | { id: number, problem: string }} Answer
 */

/** One for each level of detail. @type {DepthSort[]} */
const sorts = [];

/** @param {UnpackRequest} request */
async function unpack({ model, index, text }) {
  const { level, count } = chunksOf(model)[index];
  const columns = columnsFrom(await inflated(text), count, model.groupWidths, level);

  const levelIndex = model.levels.indexOf(level);
  const { first } = rangesOf(model)[levelIndex];
  if (sorts[levelIndex]?.keys.length !== level.count) {
    sorts[levelIndex] = new DepthSort(level.count, first);
  }
  const { centres } = sorts[levelIndex];
  const start = index * model.chunkSize - first;
  for (let row = 0; row < count; row++) {
    for (let axis = 0; axis < 3; axis++) {
      centres[3 * (start + row) + axis] = columns[row * level.units.length + axis];
    }
  }
  return recordsFrom(columns, model);
}

/** @param {SortRequest} request */
function sort({ level, eye, forward, order }) {
  sorts[level]?.sort(eye, forward, order);
  return order;
}

/** @param {MessageEvent<{ id: number, request: UnpackRequest | SortRequest }>} event */
self.onmessage = async ({ data: { id, request } }) => {
  try {
    const result = request.task === "unpack" ? await unpack(request) : sort(request);
    self.postMessage({ id, result }, { transfer: [result.buffer] });
  } catch (error) {
    self.postMessage({
      id,
      problem: error instanceof Failure ? error.message : `The scene failed to load (${error}).`,
    });
  }
};
