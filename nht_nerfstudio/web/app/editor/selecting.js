// The tools that select: a search, a click on an object, a box, a lasso and a brush.

import { button, element } from "../ui/elements.js";
import { dotsAt, lineThrough, newPath } from "../ui/overlay.js";
import { Box } from "./box.js";
import { connectTool } from "./panel.js";
import { poseOf } from "./server.js";

/** @import { Point } from "../ui/overlay.js" */
/** @import { Tool, Viewer } from "../viewer.js" */
/** @import { Command, Server } from "./server.js" */

const MODES = ["new", "add", "remove"];
// A stroke gets a point for every so many pixels.
const SPACING = 3;
const MAX_POINTS = 5000;

/**
 * @param {Viewer} viewer
 * @param {Server} server
 */
export function connectSelecting(viewer, server) {
  let mode = MODES[0];
  /** @param {string} chosen */
  function setMode(chosen) {
    mode = chosen;
    for (const name of MODES) {
      button(`mode-${name}`).setAttribute("aria-pressed", String(name === mode));
    }
  }
  setMode(mode);
  for (const name of MODES) {
    button(`mode-${name}`).onclick = () => setMode(name);
  }

  /** @param {Command} command */
  const select = (command) => server.send({ ...command, mode });
  /**
   * @param {Command} command
   * @param {Point[]} points
   */
  function selectInPicture(command, points) {
    const places = points.map(({ x, y }) => viewer.rayAt(x, y).slice(0, 2));
    select({ ...command, pose: poseOf(viewer.navigation.camera), places });
  }

  element("search-form", HTMLFormElement).onsubmit = (event) => {
    event.preventDefault();
    select({ do: "search", text: element("search-text", HTMLInputElement).value });
  };

  const size = element("brush-size", HTMLInputElement);
  /** @type {Tool} */
  const object = { tap: (x, y) => selectInPicture({ do: "object" }, [{ x, y }]) };
  const lasso = strokeTool(
    () => 2,
    (points) => points.length > 2 && selectInPicture({ do: "lasso" }, points),
  );
  const brush = strokeTool(
    () => 2 * size.valueAsNumber,
    (points) => selectInPicture({ do: "brush", radius: size.valueAsNumber / viewer.focalPixels }, points),
  );
  connectTool(viewer, "object", object, "Click an object.");
  connectTool(viewer, "box", new Box(viewer, select), "Drag the dots to fit the box, and the outer one to turn it.");
  connectTool(viewer, "lasso", lasso, "Draw round something. All that lies behind it is selected too.");
  connectTool(viewer, "brush", brush, "Paint over a surface.");
  const showSize = () => {
    element("brush-row", HTMLElement).hidden = viewer.tool !== brush;
  };
  showSize();
  viewer.addEventListener("tool", showSize);
}

/**
 * @param {() => number} width The stroke's, in pixels.
 * @param {(points: Point[]) => void} onDrawn
 * @returns {Tool}
 */
function strokeTool(width, onDrawn) {
  const path = newPath("stroke");
  /** @type {Point[]} */
  let points = [];
  return {
    press(x, y) {
      points = [{ x, y }];
      path.style.strokeWidth = String(width());
      path.setAttribute("d", dotsAt(points));
      return true;
    },
    drag(x, y) {
      const last = points[points.length - 1];
      if (Math.hypot(x - last.x, y - last.y) >= SPACING && points.length < MAX_POINTS) {
        points.push({ x, y });
        path.setAttribute("d", lineThrough(points));
      }
    },
    release(isCancelled) {
      path.setAttribute("d", "");
      if (!isCancelled) {
        onDrawn(points);
      }
    },
  };
}
