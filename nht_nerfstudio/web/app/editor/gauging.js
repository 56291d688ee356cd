// Levelling by three points on the floor, and scaling by two points and their distance.

import { button, element } from "../ui/elements.js";
import { dotsAt, newPath } from "../ui/overlay.js";
import { upright } from "../view/camera.js";
import { connectTool, picked } from "./panel.js";
import { showStatus } from "./server.js";

/** @import { Ruler } from "../ui/ruler.js" */
/** @import { Vector } from "../view/vectors.js" */
/** @import { Tool, Viewer } from "../viewer.js" */
/** @import { Server } from "./server.js" */

/**
 * @param {Viewer} viewer
 * @param {Server} server
 * @param {Ruler} ruler
 */
export function connectGauging(viewer, server, ruler) {
  connectTool(viewer, "level", floorTool(viewer, server), "Click three points on the floor, far apart.");
  connectTool(viewer, "ruler", ruler, "Click two points whose distance you know.");

  const follow = () => {
    button("scale").disabled = ruler.ends.length < 2;
  };
  follow();
  ruler.addEventListener("change", follow);
  element("scale-form", HTMLFormElement).onsubmit = (event) => {
    event.preventDefault();
    const length = element("length", HTMLInputElement).valueAsNumber;
    server.send({ do: "scale", places: ruler.ends, length, unit: element("length-unit", HTMLSelectElement).value });
  };
}

/**
 * @param {Viewer} viewer
 * @param {Server} server
 * @returns {Tool}
 */
function floorTool(viewer, server) {
  const dots = newPath("dots");
  /** @type {Vector[]} */
  let places = [];
  const draw = () => dots.setAttribute("d", dotsAt(places.map((place) => viewer.project(place))));
  viewer.addEventListener("change", draw);
  viewer.addEventListener("tool", () => {
    places = [];
    draw();
  });

  async function level() {
    const sent = server.send({ do: "level", places });
    viewer.tool = null;
    if ((await sent) === 200) {
      viewer.navigation.flyTo(upright(viewer.navigation.camera, viewer.description.up));
      showStatus("The scene is level.");
    }
  }

  return {
    tap(x, y) {
      const place = picked(viewer, x, y);
      if (place !== null) {
        places.push(place);
        draw();
        if (places.length === 3) {
          level();
        }
      }
    },
  };
}
