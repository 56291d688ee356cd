// Where the camera is, and how it gets on from one frame to the next: pushed by the visitor, or in flight.

import { Bounds } from "./bounds.js";
import { axesOf, moved, orbited, turned, zoomed } from "./camera.js";
import { cameraBetween, legSeconds } from "./flight.js";
import { along, cross, dot } from "./vectors.js";

/** @import { Description } from "../scene/contents.js" */
/** @import { Camera } from "./camera.js" */

/**
 * A movement of the camera. `yaw` and `pitch` are radians, and `zoom` is the logarithm of a magnification. The rest
 * are multiples of the distance to the pivot: `right` and `up` in the picture, and `ahead` and `rise` in the scene.
 * @typedef {Partial<Record<"yaw" | "pitch" | "zoom" | "right" | "up" | "ahead" | "rise", number>>} Push
 */

/**
 * @typedef {object} Flight
 * @property {Parameters<typeof cameraBetween>[0]} cameras
 * @property {number} seconds
 * @property {number} elapsed
 * @property {number | null} destination The index of the start camera at which the flight ends, if it ends at one.
 */

// A push is spread over about this many seconds, which smooths the steps of a wheel or a key.
const EASING_SECONDS = 0.06;
const NEGLIGIBLE_PUSH = 3e-4;
const HOP_SECONDS = 0.7;
// These bound the distance to the pivot, in the scene's unit.
const NEAREST = 0.1;
const FARTHEST = 30;
// A camera that has left the bounds is drawn most of the way back in this time.
const DRAW_BACK_SECONDS = 0.3;
// A wall may stand in the way back, so that ends after this long.
const MAX_DRAW_BACK_SECONDS = 2.5;
// However wide or tall a subject is for the window, the view spans at most 110 degrees.
const MAX_TANGENT = 1.4;

export class Navigation {
  #description;
  #onChange;
  #bounds;
  #drawBackSeconds = 0;
  /** @type {Push} */
  #pending = {};
  /** @type {Map<string, Push>} */
  #held = new Map();
  /** @type {Flight | null} */
  #flight = null;

  /** The index of the start camera that the camera stands at, if it stands at one. @type {number | null} */
  startCamera = 0;
  /** The place in the tour of the start camera that was visited last. */
  stop = 0;
  isTouring = false;
  /** Whether a drag turns the camera where it stands, or over a survey moves it, in place of orbiting. */
  isWalking;
  /** Whether the camera may pass through walls, and go where nothing was filmed. */
  isFree = false;
  /** The window's width over its height. */
  aspect = 1;

  /**
   * @param {Description} description
   * @param {() => void} onChange It is called when the camera has moved, or is about to.
   */
  constructor(description, onChange) {
    this.#description = description;
    this.#onChange = onChange;
    this.#bounds = new Bounds(description);
    this.isWalking = description.place !== "object";
    /** @type {Camera} */
    this.camera = description.cameras[0];
  }

  /** Takes up a description that the editor has changed. The camera stays. */
  refresh() {
    this.#halt();
    this.#bounds = new Bounds(this.#description);
    this.startCamera = null;
    this.stop = Math.min(this.stop, this.#description.tour.length - 1);
  }

  /**
   * Returns a start camera, zoomed out if the window would cut its subject off.
   * @param {number} index
   * @returns {Camera}
   */
  framed(index) {
    const { subject, ...camera } = this.#description.cameras[index];
    if (!subject) {
      return camera;
    }
    const halfSides = [Math.sqrt(this.aspect) / 2, 1 / Math.sqrt(this.aspect) / 2];
    const whole = Math.min(halfSides[0] / subject[0], halfSides[1] / subject[1]);
    return { ...camera, focal: Math.min(camera.focal, Math.max(whole, Math.max(...halfSides) / MAX_TANGENT)) };
  }

  get isMoving() {
    const isPushed = this.#held.size > 0 || Object.keys(this.#pending).length > 0;
    return this.#flight !== null || isPushed || this.#drawBackSeconds > 0;
  }

  /** @param {Camera | number} target A camera, or the index of a start camera. */
  jumpTo(target) {
    this.#halt();
    this.startCamera = typeof target === "number" ? target : null;
    this.camera = typeof target === "number" ? this.#visit(target) : target;
    this.#onChange();
  }

  /** @param {Camera | number} target A camera, or the index of a start camera. */
  flyTo(target) {
    if (matchMedia("(prefers-reduced-motion: reduce)").matches) {
      this.jumpTo(target);
      return;
    }
    this.#halt();
    const to = typeof target === "number" ? this.#visit(target) : target;
    const destination = typeof target === "number" ? target : null;
    this.#flight = { cameras: [null, this.camera, to, null], seconds: HOP_SECONDS, elapsed: 0, destination };
    this.#onChange();
  }

  /** @param {number} stops */
  skip(stops) {
    this.#halt();
    this.flyTo(this.#moveStop(stops));
  }

  toggleTour() {
    const wasTouring = this.isTouring;
    this.#halt();
    if (!wasTouring && this.#description.tour.length > 1) {
      this.isTouring = true;
      this.#startLeg(null, this.camera, 0);
    }
    this.#onChange();
  }

  /** @param {Push} push */
  push(push) {
    this.#endFlight();
    this.#addToPending(push, 1);
    this.#onChange();
  }

  /**
   * Pushes by `perSecond` for as long as a key or a stick is held.
   * @param {string} holder
   * @param {Push} perSecond
   */
  hold(holder, perSecond) {
    this.#held.set(holder, perSecond);
    this.push({});
  }

  /** @param {string} [holder] By default, all let go. */
  release(holder) {
    if (holder === undefined) {
      this.#held.clear();
    } else {
      this.#held.delete(holder);
    }
  }

  /** @param {number} seconds */
  advance(seconds) {
    if (this.#flight !== null) {
      this.#fly(this.#flight, seconds);
      return;
    }
    this.#followPushes(seconds);
    if (this.#drawBackSeconds > 0) {
      this.#drawBack(seconds);
    }
  }

  /** @param {number} seconds */
  #drawBack(seconds) {
    const share = 1 - Math.exp(-seconds / DRAW_BACK_SECONDS);
    const drawn = this.isFree ? null : this.#bounds.drawBack(this.camera, share, !this.isWalking);
    this.#drawBackSeconds = drawn === null ? 0 : this.#drawBackSeconds - seconds;
    if (drawn !== null) {
      this.camera = this.#bounds.slide(this.camera, drawn, !this.isWalking);
    }
  }

  /** @param {number} seconds */
  #followPushes(seconds) {
    for (const perSecond of this.#held.values()) {
      this.#addToPending(perSecond, seconds);
    }
    const amounts = Object.values(this.#pending);
    if (amounts.length === 0) {
      return;
    }
    const isLast = amounts.every((amount) => Math.abs(amount) < NEGLIGIBLE_PUSH);
    const share = isLast ? 1 : 1 - Math.exp(-seconds / EASING_SECONDS);
    const push = this.#pending;
    this.#apply(push, share);
    this.#pending = {};
    if (!isLast) {
      this.#addToPending(push, 1 - share);
    }
  }

  #halt() {
    this.#endFlight();
    this.#pending = {};
    this.#drawBackSeconds = 0;
  }

  /** A tour that is stopped has not reached the stop that it was heading for. */
  #endFlight() {
    if (this.isTouring) {
      const { length } = this.#description.tour;
      this.stop = (this.stop + length - 1) % length;
    }
    this.#flight = null;
    this.isTouring = false;
  }

  /** @param {number} index */
  #visit(index) {
    const { tour } = this.#description;
    if (tour[this.stop] !== index) {
      // After a view that is no stop, the tour begins with its first.
      this.stop = tour.includes(index) ? tour.indexOf(index) : tour.length - 1;
    }
    return this.framed(index);
  }

  /**
   * Returns the index of the camera at the new stop. A tour may pass one camera twice.
   * @param {number} stops
   */
  #moveStop(stops) {
    const { tour } = this.#description;
    this.stop = (this.stop + stops + tour.length) % tour.length;
    return tour[this.stop];
  }

  /**
   * @param {Camera | null} before
   * @param {Camera} from
   * @param {number} elapsed
   */
  #startLeg(before, from, elapsed) {
    const { tour } = this.#description;
    const destination = this.#moveStop(1);
    const to = this.framed(destination);
    const after = this.framed(tour[(this.stop + 1) % tour.length]);
    this.#flight = { cameras: [before, from, to, after], seconds: legSeconds(from, to), elapsed, destination };
  }

  /**
   * @param {Flight} flight
   * @param {number} seconds
   */
  #fly(flight, seconds) {
    const [, from, to] = flight.cameras;
    flight.elapsed += seconds;
    if (flight.elapsed < flight.seconds) {
      this.camera = cameraBetween(flight.cameras, flight.elapsed / flight.seconds);
      this.startCamera = null;
    } else if (this.isTouring) {
      this.#startLeg(from, to, flight.elapsed - flight.seconds);
      this.advance(0);
    } else {
      this.camera = to;
      this.startCamera = flight.destination;
      this.#flight = null;
    }
  }

  /**
   * @param {Push} push
   * @param {number} factor
   */
  #addToPending(push, factor) {
    for (const name of /** @type {(keyof Push)[]} */ (Object.keys(push))) {
      this.#pending[name] = (this.#pending[name] ?? 0) + factor * (push[name] ?? 0);
    }
  }

  /**
   * @param {Push} push
   * @param {number} share
   */
  #apply({ yaw = 0, pitch = 0, zoom = 0, right = 0, up = 0, ahead = 0, rise = 0 }, share) {
    const { up: sceneUp, unit } = this.#description;
    let camera = (this.isWalking ? turned : orbited)(this.camera, sceneUp, share * yaw, share * pitch);
    const length = share * camera.distance;
    camera = moved(camera, [length * right, length * up, this.isWalking ? -length * zoom : 0]);
    if (!this.isWalking) {
      camera = zoomed(camera, Math.exp(-share * zoom), NEAREST * unit, FARTHEST * unit);
    }

    // Walking keeps to the level. A camera on its side has no level direction, and goes where it looks.
    const [cameraRight, , back] = axesOf(camera);
    const forward =
      Math.abs(dot(cameraRight, sceneUp)) < 0.7 ? cross(sceneUp, cameraRight) : along([0, 0, 0], back, -1);
    const position = along(along(camera.position, forward, length * ahead), sceneUp, length * rise);
    const pushed = { ...camera, position };
    this.camera = this.isFree ? pushed : this.#bounds.slide(this.camera, pushed, !this.isWalking);
    this.#drawBackSeconds = MAX_DRAW_BACK_SECONDS;
    this.startCamera = null;
  }
}
