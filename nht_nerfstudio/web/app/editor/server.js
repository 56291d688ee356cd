// The page's side of editor/server.py. The server holds the scene and its history, and the page shows them.

import { Failure } from "../failure.js";
import { contentsOf } from "../scene/contents.js";
import { bytesFromBase64 } from "../scene/unpack.js";
import { element } from "../ui/elements.js";
import { axesOf } from "../view/camera.js";

/** @import { Camera } from "../view/camera.js" */
/** @import { Vector } from "../view/vectors.js" */
/** @import { Viewer } from "../viewer.js" */

/** @typedef {{ do: string } & Record<string, unknown>} Command editor/commands.py reads these. */

/**
 * @typedef {object} Report
 * @property {number} revision It changes with the scene.
 * @property {number} selected The number of selected primitives.
 * @property {string} selection A bit for each primitive, in base64.
 * @property {boolean} canUndo
 * @property {boolean} canRedo
 * @property {string} name
 * @property {string} folder The folder that files are saved in.
 * @property {string} message
 */

const GONE = "nht view has stopped. It keeps unsaved edits in a file, and prints its name.";
const PROGRESS_MILLISECONDS = 500;
export const CONFLICT = 409;

export async function fetchScene() {
  const response = await fetch("scene").catch(() => null);
  if (!response?.ok) {
    const answer = await response?.json().catch(() => null);
    throw new Failure(answer?.message ?? GONE);
  }
  /** @type {{ revision: number, parts: string[] }} */
  const { revision, parts } = await response.json();
  return { revision, contents: await contentsOf(async (index) => parts[index]) };
}

/**
 * Returns the row-major 3x4 matrix of a frame.
 * @param {Vector[]} axes
 * @param {Vector} origin
 */
export function matrixOf(axes, origin) {
  return origin.flatMap((value, row) => [...axes.map((axis) => axis[row]), value]);
}

/** @param {Camera} camera */
export function poseOf(camera) {
  return matrixOf(axesOf(camera), camera.position);
}

/**
 * @param {string} text
 * @param {boolean} isProblem
 */
export function showStatus(text, isProblem = false) {
  const status = element("editor-status", HTMLElement);
  status.textContent = text;
  status.classList.toggle("problem", isProblem);
}

/** Dispatches "report" when the server has answered a command. */
export class Server extends EventTarget {
  #viewer;
  #revision;
  /** @type {Promise<unknown>} */
  #queue = Promise.resolve();
  #waiting = 0;
  /** @type {Report | null} */
  report = null;

  /**
   * @param {Viewer} viewer
   * @param {number} revision That of the scene which the viewer shows.
   */
  constructor(viewer, revision) {
    super();
    this.#viewer = viewer;
    this.#revision = revision;
  }

  /**
   * Commands are carried out in their order. It resolves to the HTTP status, or to 0 if the server has gone.
   * @param {Command} command
   */
  send(command) {
    this.#addWaiting(1);
    const status = this.#queue.then(() => this.#carryOut(command)).finally(() => this.#addWaiting(-1));
    this.#queue = status;
    return status;
  }

  /** @param {Command} command */
  async #carryOut(command) {
    let isWorking = true;
    const timer = setInterval(async () => {
      const progress = await fetch("progress").then(
        (response) => response.json(),
        () => null,
      );
      if (isWorking) {
        showStatus(progress?.message || "Working…");
      }
    }, PROGRESS_MILLISECONDS);
    try {
      const response = await fetch("do", { method: "POST", body: JSON.stringify(command) });
      const answer = await response.json();
      if (response.ok) {
        await this.#follow(answer);
      }
      const selected = answer.selected ? `${answer.selected.toLocaleString("en")} selected` : "";
      showStatus(answer.message || selected, !response.ok);
      return response.status;
    } catch (error) {
      showStatus(error instanceof Failure ? error.message : GONE, true);
      return 0;
    } finally {
      isWorking = false;
      clearInterval(timer);
    }
  }

  /** @param {Report} report */
  async #follow(report) {
    const hasChanged = report.revision !== this.#revision;
    if (hasChanged) {
      const { revision, contents } = await fetchScene();
      this.#revision = revision;
      await this.#viewer.replace(contents);
    }
    if (hasChanged || report.selection !== this.report?.selection) {
      this.#viewer.highlight(report.selected > 0 ? bytesFromBase64(report.selection) : null);
    }
    this.report = report;
    this.dispatchEvent(new Event("report"));
  }

  /** @param {number} change */
  #addWaiting(change) {
    this.#waiting += change;
    element("editor", HTMLElement).setAttribute("aria-busy", String(this.#waiting > 0));
  }
}
