// An upright box, with a handle on each face and one that turns it.

import { dotsAt, lineThrough, newPath } from "../ui/overlay.js";
import { axesOf, moved } from "../view/camera.js";
import { along, cross, normalised, rotated, rotationAbout } from "../view/vectors.js";
import { matrixOf } from "./server.js";

/** @import { Vector } from "../view/vectors.js" */
/** @import { Viewer } from "../viewer.js" */
/** @import { Command } from "./server.js" */

const GRAB_PIXELS = 22;
// A new box spans this share of the window's shorter side.
const FIRST_SIZE = 0.5;
// It is turned a little, so that no handle lies behind another.
const FIRST_TURN = 0.5;
const TURNING_HANDLE = 6;
const TURN_PER_PIXEL = 0.01;
const LEAST_SIDE = 1e-3;
// An edge is drawn in pieces, so that one which passes behind the camera still shows in part.
const PIECES = 8;

export class Box {
  #viewer;
  #select;
  #edges = newPath("line");
  #handles = newPath("handles");
  /** @type {Vector} */
  #centre = [0, 0, 0];
  /** @type {Vector[]} */
  #axes = [];
  #halfSides = [1, 1, 1];
  #held = -1;
  #pointer = { x: 0, y: 0 };

  /**
   * @param {Viewer} viewer
   * @param {(command: Command) => void} select
   */
  constructor(viewer, select) {
    this.#viewer = viewer;
    this.#select = select;
    viewer.addEventListener("change", () => this.#draw());
    viewer.addEventListener("tool", () => {
      if (viewer.tool === this) {
        this.#placeInView();
        this.#send(false);
      }
      this.#draw();
    });
  }

  /**
   * @param {number} x
   * @param {number} y
   */
  press(x, y) {
    const gaps = this.#handlePlaces().map((place) => {
      const point = this.#viewer.project(place);
      return point ? Math.hypot(point.x - x, point.y - y) : GRAB_PIXELS;
    });
    this.#held = gaps.indexOf(Math.min(...gaps));
    this.#pointer = { x, y };
    return gaps[this.#held] < GRAB_PIXELS;
  }

  /**
   * @param {number} x
   * @param {number} y
   */
  drag(x, y) {
    const right = x - this.#pointer.x;
    const down = y - this.#pointer.y;
    this.#pointer = { x, y };
    if (this.#held === TURNING_HANDLE) {
      const turn = rotationAbout(this.#axes[2], TURN_PER_PIXEL * right);
      this.#axes = this.#axes.map((axis) => rotated(turn, axis));
    } else {
      this.#moveFace(right, down);
    }
    this.#draw();
  }

  release() {
    this.#send(true);
  }

  /**
   * Moves the face along its normal, as far as follows the pointer best. The opposite face stays.
   * @param {number} right
   * @param {number} down
   */
  #moveFace(right, down) {
    const axis = this.#held >> 1;
    const outwards = along([0, 0, 0], this.#axes[axis], this.#held & 1 ? 1 : -1);
    const place = this.#handlePlaces()[this.#held];
    const { distance } = this.#viewer.navigation.camera;
    const step = distance / this.#viewer.focalPixels;
    const from = this.#viewer.project(place);
    const to = this.#viewer.project(along(place, outwards, step));
    if (from !== null && to !== null) {
      const [x, y] = [to.x - from.x, to.y - from.y];
      // A normal that points at the camera hardly moves in the picture, and would leap without the bound.
      const shift = (step * (right * x + down * y)) / Math.max(x * x + y * y, 0.05);
      const growth = Math.max(shift / 2, LEAST_SIDE * distance - this.#halfSides[axis]);
      this.#halfSides[axis] += growth;
      this.#centre = along(this.#centre, outwards, growth);
    }
  }

  #placeInView() {
    const { canvas, description, navigation, focalPixels } = this.#viewer;
    const { camera } = navigation;
    const surface = this.#viewer.placeAt(canvas.clientWidth / 2, canvas.clientHeight / 2);
    const distance = surface ? Math.hypot(...along(surface, camera.position, -1)) : camera.distance;
    const half = (FIRST_SIZE * distance * Math.min(canvas.clientWidth, canvas.clientHeight)) / 2 / focalPixels;
    const [right, cameraUp] = axesOf(camera);
    const level = [cross(description.up, right), cross(description.up, cameraUp)];
    const ahead = rotated(
      rotationAbout(description.up, FIRST_TURN),
      normalised(Math.hypot(...level[0]) > 0.5 ? level[0] : level[1]),
    );
    this.#axes = [cross(ahead, description.up), ahead, description.up];
    this.#centre = moved(camera, [0, 0, -distance - half / 2]).position;
    this.#halfSides = [half, half, half];
  }

  /** @param {boolean} amends */
  #send(amends) {
    this.#select({ do: "box", pose: matrixOf(this.#axes, this.#centre), halfSides: [...this.#halfSides], amends });
  }

  /**
   * Returns the place that has these coordinates, which are 1 or -1 on the faces.
   * @param {number[]} coordinates
   */
  #at(coordinates) {
    const steps = coordinates.map((value, axis) => value * this.#halfSides[axis]);
    return this.#axes.reduce((place, axis, index) => along(place, axis, steps[index]), this.#centre);
  }

  #handlePlaces() {
    const faces = [0, 1, 2].flatMap((axis) => [-1, 1].map((side) => [0, 1, 2].map((at) => (at === axis ? side : 0))));
    return [...faces, [1.3, -1.3, -1]].map((coordinates) => this.#at(coordinates));
  }

  #draw() {
    const isShown = this.#viewer.tool === this;
    const edges = [];
    for (let edge = 0; isShown && edge < 12; edge++) {
      const pieces = Array.from({ length: PIECES + 1 }, (_, piece) => {
        const coordinates = [edge & 1 ? 1 : -1, edge & 2 ? 1 : -1];
        coordinates.splice(edge >> 2, 0, (2 * piece) / PIECES - 1);
        return this.#viewer.project(this.#at(coordinates));
      });
      edges.push(lineThrough(pieces));
    }
    this.#edges.setAttribute("d", edges.join(""));
    const places = isShown ? this.#handlePlaces() : [];
    this.#handles.setAttribute("d", dotsAt(places.map((place) => this.#viewer.project(place))));
  }
}
