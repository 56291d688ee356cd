// The labels that the author has pinned to places.

import { dotsAt, newPath, newTag, placeTag } from "./overlay.js";

/** @import { Viewer } from "../viewer.js" */

// Looking whether a label is behind something draws all primitives, so only this many are looked at.
const MAX_CHECKED = 24;

/** @param {Viewer} viewer */
export function showLabels(viewer) {
  const pins = newPath("dots");
  /** @type {HTMLElement[]} */
  let tags = [];

  function make() {
    for (const tag of tags) {
      tag.remove();
    }
    tags = viewer.description.labels.map(({ text }) => Object.assign(newTag("label"), { textContent: text }));
    place();
  }

  function place() {
    const points = viewer.description.labels.map(({ position }) => viewer.project(position));
    for (const [index, tag] of tags.entries()) {
      placeTag(tag, points[index]);
    }
    pins.setAttribute("d", dotsAt(points));
  }

  make();
  viewer.addEventListener("scene", make);
  viewer.addEventListener("change", place);
  viewer.addEventListener("ready", () => {
    place();
    for (const [index, { position }] of viewer.description.labels.slice(0, MAX_CHECKED).entries()) {
      tags[index].classList.toggle("behind", !tags[index].hidden && viewer.hides(position));
    }
  });
}
