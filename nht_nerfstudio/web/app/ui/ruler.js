// Measuring: two taps on the surface give their distance.

import { along } from "../view/vectors.js";
import { button } from "./elements.js";
import { dotsAt, lineThrough, newPath, newTag, placeTag } from "./overlay.js";
import { showNote } from "./status.js";

/** @import { Vector } from "../view/vectors.js" */
/** @import { Viewer } from "../viewer.js" */

/** Dispatches "change" when its ends change. */
export class Ruler extends EventTarget {
  #viewer;
  #line = newPath("line");
  #dots = newPath("dots");
  #tag = newTag("length");
  /** @type {Vector[]} */
  ends = [];

  /** @param {Viewer} viewer */
  constructor(viewer) {
    super();
    this.#viewer = viewer;
    button("measure").onclick = () => {
      viewer.tool = viewer.tool === this ? null : this;
      if (viewer.tool === this) {
        showNote("Pick two points");
      }
    };
    viewer.addEventListener("tool", () => {
      button("measure").setAttribute("aria-pressed", String(viewer.tool === this));
      this.#setEnds([]);
    });
    viewer.addEventListener("change", () => this.#draw());
  }

  /**
   * @param {number} x
   * @param {number} y
   */
  tap(x, y) {
    const place = this.#viewer.placeAt(x, y);
    if (place === null) {
      showNote("The scene is empty there");
    } else {
      this.#setEnds(this.ends.length === 1 ? [this.ends[0], place] : [place]);
    }
  }

  /** @param {Vector[]} ends */
  #setEnds(ends) {
    this.ends = ends;
    this.#draw();
    this.dispatchEvent(new Event("change"));
  }

  #draw() {
    const points = this.ends.map((end) => this.#viewer.project(end));
    this.#line.setAttribute("d", lineThrough(points));
    this.#dots.setAttribute("d", dotsAt(points));
    const [first, second] = this.ends;
    if (second === undefined) {
      placeTag(this.#tag, null);
      return;
    }
    const { lengthScale, lengthUnit } = this.#viewer.description;
    const way = along(second, first, -1);
    const length = Number((lengthScale * Math.hypot(...way)).toPrecision(3));
    this.#tag.textContent = `${length} ${lengthUnit || "(no units)"}`;
    placeTag(this.#tag, this.#viewer.project(along(first, way, 0.5)));
  }
}
