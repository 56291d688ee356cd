// The editor's panel: its tabs, the buttons that take up a tool, and those that send a command as it is.

import { button, element } from "../ui/elements.js";
import { showStatus } from "./server.js";

/** @import { Tool, Viewer } from "../viewer.js" */
/** @import { Server } from "./server.js" */

const TABS = ["select", "clean", "gauge", "present", "file"];
const NEEDING_SELECTION = ["keep", "delete", "deselect"];
const COMMANDS = [...NEEDING_SELECTION, "invert", "floaters", "subject", "undo", "redo"];

/**
 * @param {Viewer} viewer
 * @param {Server} server
 */
export function connectPanel(viewer, server) {
  /** @param {string | null} open */
  function openTab(open) {
    for (const name of TABS) {
      element(`${name}-page`, HTMLElement).hidden = name !== open;
      button(`tab-${name}`).setAttribute("aria-pressed", String(name === open));
    }
  }
  openTab(null);
  for (const name of TABS) {
    button(`tab-${name}`).onclick = () => {
      viewer.tool = null;
      openTab(element(`${name}-page`, HTMLElement).hidden ? name : null);
    };
  }

  for (const name of COMMANDS) {
    button(name).onclick = () => {
      if (name !== "invert") {
        viewer.tool = null;
      }
      server.send({ do: name });
    };
  }
  server.addEventListener("report", () => {
    button("undo").disabled = !server.report?.canUndo;
    button("redo").disabled = !server.report?.canRedo;
    for (const name of NEEDING_SELECTION) {
      button(name).disabled = !server.report?.selected;
    }
  });

  addEventListener("keydown", (event) => {
    if (event.target instanceof HTMLInputElement && event.target.type !== "range") {
      return;
    }
    const isZ = /^[a-z]$/i.test(event.key) ? event.key.toLowerCase() === "z" : event.code === "KeyZ";
    if (isZ && (event.ctrlKey || event.metaKey)) {
      button(event.shiftKey ? "redo" : "undo").click();
    } else if (event.key === "Delete" || event.key === "Backspace") {
      button("delete").click();
    } else if (event.key === "Escape") {
      viewer.tool = null;
    }
  });
}

/**
 * Makes the button `tool-NAME` take the tool up and put it down.
 * @param {Viewer} viewer
 * @param {string} name
 * @param {Tool} tool
 * @param {string} hint
 */
export function connectTool(viewer, name, tool, hint) {
  const toggle = button(`tool-${name}`);
  toggle.onclick = () => {
    viewer.tool = viewer.tool === tool ? null : tool;
    showStatus(viewer.tool === tool ? hint : "");
  };
  viewer.addEventListener("tool", () => toggle.setAttribute("aria-pressed", String(viewer.tool === tool)));
}

/**
 * Returns the place on the surface under a tap, or says that there is none.
 * @param {Viewer} viewer
 * @param {number} x
 * @param {number} y
 */
export function picked(viewer, x, y) {
  const place = viewer.placeAt(x, y);
  if (place === null) {
    showStatus("The scene is empty there.", true);
  }
  return place;
}
