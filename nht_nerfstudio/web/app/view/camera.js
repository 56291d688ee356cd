// A camera, and the ways in which it moves. Each returns a new camera.

import { along, clamped, composed, cross, dot, normalised, rotated, rotationAbout } from "./vectors.js";

/** @import { Quaternion, Vector } from "./vectors.js" */

/**
 * @typedef {object} Camera
 * @property {Vector} position
 * @property {Quaternion} rotation From the camera's frame, in which x is right, y is up and z is back, to the scene's.
 * @property {number} distance The camera orbits the pivot, which lies this far ahead of it.
 * @property {number} focal The focal length over the root of the window's area, so that any window shows as much.
 */

const MAX_ELEVATION = 0.495 * Math.PI;

/**
 * Returns the directions right, up and back.
 * @param {Camera} camera
 * @returns {[Vector, Vector, Vector]}
 */
export function axesOf({ rotation }) {
  return [rotated(rotation, [1, 0, 0]), rotated(rotation, [0, 1, 0]), rotated(rotation, [0, 0, 1])];
}

/**
 * Moves the camera along its own axes.
 * @param {Camera} camera
 * @param {Vector} step
 * @returns {Camera}
 */
export function moved(camera, step) {
  return { ...camera, position: along(camera.position, rotated(camera.rotation, step), 1) };
}

/**
 * Turns the camera where it stands: left by `yaw` and up by `pitch`, but not over the top.
 * @param {Camera} camera
 * @param {Vector} up
 * @param {number} yaw
 * @param {number} pitch
 * @returns {Camera}
 */
export function turned(camera, up, yaw, pitch) {
  const [right, cameraUp, back] = axesOf(camera);
  const elevation = Math.atan2(-dot(back, up), dot(cameraUp, up));
  // A start camera may be beyond the limit already.
  const limit = Math.max(MAX_ELEVATION, Math.abs(elevation));
  const allowedPitch = clamped(elevation + pitch, -limit, limit) - elevation;
  // Pitching about a level axis keeps a camera's slant from growing.
  const level = along(right, up, -dot(right, up));
  const axis = Math.hypot(...level) > 0.5 ? normalised(level) : right;
  const turn = composed(rotationAbout(up, yaw), rotationAbout(axis, allowedPitch));
  return { ...camera, rotation: composed(turn, camera.rotation) };
}

/**
 * Turns the camera as `turned` does, but about its pivot.
 * @param {Camera} camera
 * @param {Vector} up
 * @param {number} yaw
 * @param {number} pitch
 */
export function orbited(camera, up, yaw, pitch) {
  const atPivot = moved(camera, [0, 0, -camera.distance]);
  return moved(turned(atPivot, up, yaw, pitch), [0, 0, camera.distance]);
}

/**
 * Multiplies the distance to the pivot. Below `nearest`, the camera pushes the pivot ahead of it.
 * @param {Camera} camera
 * @param {number} factor
 * @param {number} nearest
 * @param {number} farthest
 * @returns {Camera}
 */
export function zoomed(camera, factor, nearest, farthest) {
  const distance = Math.min(camera.distance * factor, Math.max(farthest, camera.distance));
  const pushed = Math.max(distance, Math.min(nearest, camera.distance));
  return { ...moved(camera, [0, 0, distance - camera.distance]), distance: pushed };
}

/**
 * Turns the camera to face along a ray, with no more slant against `up` than it had.
 * @param {Camera} camera
 * @param {Vector} up
 * @param {Vector} ray A direction in the camera's frame.
 * @returns {Camera}
 */
export function facing(camera, up, ray) {
  const [x, y, z] = normalised(ray);
  const shortestTurn = normalised(/** @type {Quaternion} */ ([...cross([0, 0, -1], [x, y, z]), 1 - z]));
  const aimed = { ...camera, rotation: composed(camera.rotation, shortestTurn) };
  const [, cameraUp] = axesOf(aimed);
  // A camera that looks straight up or down has no slant to speak of.
  const roll = dot(cameraUp, up) > 0.3 ? slantOf(camera, up) - slantOf(aimed, up) : 0;
  return { ...aimed, rotation: composed(aimed.rotation, rotationAbout([0, 0, 1], roll)) };
}

/**
 * Rolls the camera until it has no slant, unless it looks nearly straight up or down.
 * @param {Camera} camera
 * @param {Vector} up
 * @returns {Camera}
 */
export function upright(camera, up) {
  const [, , back] = axesOf(camera);
  const roll = Math.abs(dot(back, up)) < 0.95 ? -slantOf(camera, up) : 0;
  return { ...camera, rotation: composed(camera.rotation, rotationAbout([0, 0, 1], roll)) };
}

/**
 * Puts the camera elsewhere. With an `up`, it goes on facing its pivot.
 * @param {Camera} camera
 * @param {Vector} position
 * @param {Vector | null} up
 * @returns {Camera}
 */
export function movedTo(camera, position, up) {
  const there = { ...camera, position };
  const pivot = inFrameOf(there, moved(camera, [0, 0, -camera.distance]).position);
  return up === null || pivot[2] >= 0 ? there : { ...facing(there, up, pivot), distance: Math.hypot(...pivot) };
}

/**
 * Returns the yaw and the pitch by which `turned` would give the camera that direction for its back.
 * @param {Camera} camera
 * @param {Vector} up
 * @param {Vector} wanted
 */
export function headingOf(camera, up, wanted) {
  const [right, , back] = axesOf(camera);
  const levelBack = cross(right, up);
  // A camera that looks straight down has no heading.
  const isSteep = Math.abs(dot(wanted, up)) > 0.95;
  const yaw = isSteep ? 0 : Math.atan2(dot(cross(levelBack, wanted), up), dot(levelBack, wanted));
  /** @param {Vector} direction */
  const elevation = (direction) => Math.asin(clamped(-dot(direction, up), -1, 1));
  return [yaw, elevation(wanted) - elevation(back)];
}

/**
 * @param {Camera} camera
 * @param {Vector} point
 * @returns {Vector}
 */
export function inFrameOf(camera, point) {
  const offset = along(point, camera.position, -1);
  const [right, up, back] = axesOf(camera);
  return [dot(offset, right), dot(offset, up), dot(offset, back)];
}

/**
 * @param {Camera} camera
 * @param {Vector} up
 */
function slantOf(camera, up) {
  const [right, cameraUp] = axesOf(camera);
  return Math.atan2(dot(right, up), dot(cameraUp, up));
}
