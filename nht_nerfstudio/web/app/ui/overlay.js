// The lines and dots that lie over the picture, as SVG.

import { element } from "./elements.js";

/** @typedef {{ x: number, y: number }} Point */

/**
 * Adds a shape to the overlay, and returns it.
 * @param {string} name Its class, which the style sheet knows.
 */
export function newPath(name) {
  const overlay = element("overlay", HTMLElement).firstElementChild;
  const path = /** @type {SVGPathElement} */ (overlay?.firstElementChild?.cloneNode());
  path.setAttribute("class", name);
  overlay?.append(path);
  return path;
}

/**
 * Returns the path data of a line through the points. It has a gap at each null.
 * @param {(Point | null)[]} points
 */
export function lineThrough(points) {
  return points.map((point, index) => (point ? `${points[index - 1] ? "L" : "M"}${point.x} ${point.y}` : "")).join("");
}

/**
 * Returns the path data of a dot at each point, which is as wide as the path's stroke.
 * @param {(Point | null)[]} points
 */
export function dotsAt(points) {
  return points.map((point) => (point ? `M${point.x} ${point.y}h0` : "")).join("");
}

/**
 * Adds a piece of text to the overlay, and returns it.
 * @param {string} name Its class.
 */
export function newTag(name) {
  const tag = document.createElement("span");
  tag.className = `tag glass ${name}`;
  tag.hidden = true;
  element("overlay", HTMLElement).append(tag);
  return tag;
}

/**
 * @param {HTMLElement} tag
 * @param {Point | null} point
 */
export function placeTag(tag, point) {
  tag.hidden = point === null;
  if (point !== null) {
    tag.style.left = `${point.x}px`;
    tag.style.top = `${point.y}px`;
  }
}
