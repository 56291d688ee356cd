// Keeping the camera where the picture is good: out of the walls, and near the places and directions that were filmed.

import { axesOf, headingOf, movedTo, orbited, turned } from "./camera.js";
import { along, clamped, dot } from "./vectors.js";
import { Walls } from "./walls.js";

/** @import { Description } from "../scene/contents.js" */
/** @import { Camera } from "./camera.js" */

// Less than this, in radians or as a share of the reach, counts as within the bounds.
const NEGLIGIBLE = 2e-3;
// The directions of the cameras within so many reaches count as filmed from where a visitor stands.
const NEARBY = 2;

export class Bounds {
  #filmed;
  #up;
  #walls;

  /** @param {Description} description */
  constructor({ bounds, up }) {
    this.#filmed = bounds;
    this.#up = up;
    this.#walls = new Walls(bounds.walls);
  }

  /**
   * @param {Camera} from
   * @param {Camera} to
   * @param {boolean} orbits Whether the camera goes on facing its pivot.
   */
  slide(from, to, orbits) {
    const position = this.#walls.slide(from.position, to.position);
    return position === to.position ? to : movedTo(to, position, orbits ? this.#up : null);
  }

  /**
   * Returns the camera a share of the way back into the bounds, or null if it is within them.
   * @param {Camera} camera
   * @param {number} share
   * @param {boolean} orbits
   */
  drawBack(camera, share, orbits) {
    const { positions, backs, reach, angle } = this.#filmed;
    const distances = positions.map((position) => Math.hypot(...along(position, camera.position, -1)));
    const nearest = Math.min(...distances);
    const [, , back] = axesOf(camera);
    const cosines = backs.map((other, index) => (distances[index] < nearest + NEARBY * reach ? dot(other, back) : -2));
    const bestCosine = Math.max(...cosines);
    const turn = Math.acos(clamped(bestCosine, -1, 1));
    const isAstray = nearest > (1 + NEGLIGIBLE) * reach;
    const looksAway = turn > angle + NEGLIGIBLE;

    let drawn = camera;
    if (looksAway) {
      const [yaw, pitch] = headingOf(camera, this.#up, backs[cosines.indexOf(bestCosine)]);
      const part = share * (1 - angle / turn);
      drawn = (orbits ? orbited : turned)(drawn, this.#up, part * yaw, part * pitch);
    } else if (isAstray) {
      const way = along(positions[distances.indexOf(nearest)], camera.position, -1);
      drawn = movedTo(drawn, along(camera.position, way, share * (1 - reach / nearest)), null);
      // What an orbit has zoomed out comes off its distance, so that the pivot stays.
      const ahead = orbits ? dot(along(camera.position, drawn.position, -1), back) : 0;
      drawn.distance = Math.max(camera.distance - ahead, camera.distance / 2);
    }
    return looksAway || isAstray ? drawn : null;
  }
}
