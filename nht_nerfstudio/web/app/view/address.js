// The view as the fragment of the page's address. docs/web.md lists the names. What cannot be read is ignored.

import { clamped, normalised } from "./vectors.js";

/** @import { Display, Show } from "../render/renderer.js" */
/** @import { Description } from "../scene/contents.js" */
/** @import { Camera } from "./camera.js" */

/**
 * @typedef {object} Address
 * @property {Camera | number} camera A camera, or the index of a start camera.
 * @property {Display} display
 */

/** @type {Show[]} */
export const SHOWS = ["colour", "textures", "primitives", "depth", "normals"];

function fields() {
  return new URLSearchParams(location.hash.slice(1));
}

export function hasControls() {
  return fields().get("controls") !== "0";
}

/** Tells whether the address lifts the bounds of a visit. */
export function isFree() {
  return fields().get("free") === "1";
}

/**
 * @param {Description} description
 * @returns {Address}
 */
export function readAddress({ cameras, latents, opening }) {
  const given = fields();
  const index = Number(given.get("camera") ?? opening);
  const camera = cameraFrom(given.get("view") ?? "") ?? (index in cameras ? index : opening);
  const display = {
    show: SHOWS.find((show) => show === given.get("show")) ?? "colour",
    latent: clamped(Math.round(Number(given.get("latent")) || 0), 0, latents - 1),
    size: clamped(Number(given.get("size")) || 1, 0.05, 1),
  };
  return { camera, display };
}

/**
 * Returns the fragment for a view, without what has its default value. An embedded page stays without controls.
 * @param {Address} address
 */
export function fragmentFor({ camera, display }) {
  const parts = [typeof camera === "number" ? `camera=${camera}` : `view=${textFrom(camera)}`];
  if (display.show !== "colour") {
    parts.push(`show=${display.show}`);
  }
  if (display.show === "textures" && display.latent !== 0) {
    parts.push(`latent=${display.latent}`);
  }
  if (display.size !== 1) {
    parts.push(`size=${display.size}`);
  }
  if (!hasControls()) {
    parts.push("controls=0");
  }
  if (isFree()) {
    parts.push("free=1");
  }
  return `#${parts.join("&")}`;
}

/** @param {Camera} camera */
function textFrom({ position, rotation, distance, focal }) {
  // Positions are written to a hundred-thousandth of the distance to the pivot, which is far less than a pixel.
  const places = clamped(5 - Math.floor(Math.log10(distance)), 0, 20);
  const lengths = [...position, distance].map((value) => Number(value.toFixed(places)));
  const [x, y, z, roundedDistance] = lengths;
  const [i, j, k, w, roundedFocal] = [...rotation, focal].map((value) => Number(value.toFixed(6)));
  return [x, y, z, i, j, k, w, roundedDistance, roundedFocal].join(",");
}

/**
 * @param {string} text
 * @returns {Camera | null}
 */
function cameraFrom(text) {
  const numbers = text.split(",").map(Number);
  const [x, y, z, i, j, k, w, distance, focal] = numbers;
  const areNumbers = numbers.length === 9 && numbers.every((value) => Number.isFinite(Math.fround(value)));
  if (!(areNumbers && Math.hypot(i, j, k, w) > 0 && distance > 0 && focal > 0)) {
    return null;
  }
  return { position: [x, y, z], rotation: normalised([i, j, k, w]), distance, focal: clamped(focal, 0.01, 1000) };
}
