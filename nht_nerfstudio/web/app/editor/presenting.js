// What a visitor is shown: the opening view, the tour's stops, the labels and the background.

import { button, element } from "../ui/elements.js";
import { connectTool, picked } from "./panel.js";
import { poseOf, showStatus } from "./server.js";

/** @import { Camera } from "../view/camera.js" */
/** @import { Tool, Viewer } from "../viewer.js" */
/** @import { Server } from "./server.js" */

/**
 * @param {Viewer} viewer
 * @param {Server} server
 */
export function connectPresenting(viewer, server) {
  const { description, navigation } = viewer;
  /** @param {Record<string, unknown>} changes */
  const present = (changes) => server.send({ do: "present", ...changes });
  const stops = () => description.tour.slice(0, description.chosenStops).map((index) => description.cameras[index]);
  button("set-opening").onclick = () => present({ opening: shotOf(navigation.camera) });
  button("add-stop").onclick = () => present({ stops: [...stops(), navigation.camera].map(shotOf) });

  const field = element("label-text", HTMLInputElement);
  /** @type {Tool} */
  const pin = {
    tap(x, y) {
      const text = field.value.trim();
      const position = picked(viewer, x, y);
      if (text === "") {
        showStatus("Type the label's text first.", true);
      } else if (position !== null) {
        present({ labels: [...description.labels, { position, text }] });
        field.value = "";
        viewer.tool = null;
      }
    },
  };
  connectTool(viewer, "label", pin, "Click the place that the label names.");

  const background = element("background", HTMLInputElement);
  background.onchange = () => {
    const colour = [1, 3, 5].map((at) => Number.parseInt(background.value.slice(at, at + 2), 16) / 255);
    server.send({ do: "background", colour });
  };

  function list() {
    const bytes = (description.background ?? [0, 0, 0]).map((value) => Math.round(255 * value));
    background.value = `#${bytes.map((value) => value.toString(16).padStart(2, "0")).join("")}`;
    const opening = () =>
      item(
        "Opening view",
        () => navigation.flyTo(description.opening),
        () => present({ opening: null }),
      );
    const stopItems = stops().map((camera, index, all) =>
      item(
        `Stop ${index + 1}`,
        () => navigation.flyTo(camera),
        () => present({ stops: without(all, index).map(shotOf) }),
      ),
    );
    const labelItems = description.labels.map(({ text, position }, index, all) =>
      item(
        text,
        () => viewer.turnTo(position),
        () => present({ labels: without(all, index) }),
      ),
    );
    element("shown", HTMLElement).replaceChildren(
      ...(description.opening ? [opening()] : []),
      ...stopItems,
      ...labelItems,
    );
  }
  list();
  viewer.addEventListener("scene", list);
}

/** @param {Camera} camera */
function shotOf(camera) {
  return { pose: poseOf(camera), distance: camera.distance, focal: camera.focal };
}

/**
 * @template T
 * @param {T[]} all
 * @param {number} index
 */
function without(all, index) {
  return all.filter((_, other) => other !== index);
}

/**
 * @param {string} text
 * @param {() => void} show
 * @param {() => void} remove
 */
function item(text, show, remove) {
  const row = document.createElement("li");
  row.append(
    Object.assign(document.createElement("button"), { type: "button", textContent: text, onclick: show }),
    Object.assign(document.createElement("button"), {
      type: "button",
      textContent: "×",
      ariaLabel: `Remove ${text}`,
      onclick: remove,
    }),
  );
  return row;
}
