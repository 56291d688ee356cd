// Sliding along the scene's surfaces, by a grid of the distances to them. novel_views/walls.py makes it.

import { bytesFromBase64 } from "../scene/unpack.js";
import { along, normalised } from "./vectors.js";

/** @import { WallGrid } from "../scene/contents.js" */
/** @import { Vector } from "./vectors.js" */

// These are in voxels. A step is shorter than the clearance, so that none passes through a wall.
const CLEARANCE = 1.3;
const STEP = 0.4;
const MAX_STEPS = 500;

export class Walls {
  #grid;
  #clearances;

  /** @param {WallGrid} grid */
  constructor(grid) {
    this.#grid = grid;
    this.#clearances = bytesFromBase64(grid.clearances);
  }

  /**
   * Returns where a move ends that gives way to the walls. One that begins near a wall may stay as near.
   * @param {Vector} from
   * @param {Vector} to
   */
  slide(from, to) {
    const { voxel } = this.#grid;
    const way = along(to, from, -1);
    const steps = Math.min(Math.ceil(Math.hypot(...way) / voxel / STEP), MAX_STEPS);
    const least = Math.min(CLEARANCE, this.#clearanceAt(from));
    let position = from;
    let hasTouched = false;
    for (let step = 0; step < steps; step++) {
      let next = along(position, way, 1 / steps);
      const lack = least - this.#clearanceAt(next);
      if (lack > 0) {
        hasTouched = true;
        const away = this.#gradientAt(next);
        next = Math.hypot(...away) > 0 ? along(next, normalised(away), lack * voxel) : position;
      }
      // In a corner, leaving one wall may lead into the other.
      position = this.#clearanceAt(next) < least - STEP / 4 ? position : next;
    }
    return hasTouched ? position : to;
  }

  /**
   * @param {Vector} position
   * @returns {Vector}
   */
  #gradientAt(position) {
    const half = this.#grid.voxel / 2;
    /** @param {Vector} axis */
    const slope = (axis) =>
      this.#clearanceAt(along(position, axis, half)) - this.#clearanceAt(along(position, axis, -half));
    return [slope([1, 0, 0]), slope([0, 1, 0]), slope([0, 0, 1])];
  }

  /**
   * Interpolates the grid. Outside it, there are no walls.
   * @param {Vector} position
   */
  #clearanceAt(position) {
    const { corner, voxel, shape, step } = this.#grid;
    const place = along(position, corner, -1).map((offset) => offset / voxel);
    if (!place.every((value, axis) => value >= 0 && value < shape[axis] - 1)) {
      return 2 * CLEARANCE;
    }
    let sum = 0;
    for (let neighbour = 0; neighbour < 8; neighbour++) {
      let index = 0;
      let weight = step;
      for (let axis = 0; axis < 3; axis++) {
        const cell = Math.floor(place[axis]) + ((neighbour >> axis) & 1);
        index = index * shape[axis] + cell;
        weight *= 1 - Math.abs(place[axis] - cell);
      }
      sum += weight * this.#clearances[index];
    }
    return sum;
  }
}
