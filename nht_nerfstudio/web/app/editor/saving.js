// Saving the scene, or any export of it.

import { element } from "../ui/elements.js";
import { CONFLICT } from "./server.js";

/** @import { Server } from "./server.js" */

/** @param {Server} server */
export function connectSaving(server) {
  const field = element("file-name", HTMLInputElement);
  const kinds = element("file-kind", HTMLSelectElement);
  server.addEventListener("report", () => {
    field.value ||= `${server.report?.name}-edited`;
    element("folder", HTMLElement).textContent = `It goes into ${server.report?.folder}`;
  });

  element("file-page", HTMLFormElement).onsubmit = async (event) => {
    event.preventDefault();
    const [ending, flag] = kinds.value.split(" ");
    const name = field.value.toLowerCase().endsWith(`.${ending}`) ? field.value : `${field.value}.${ending}`;
    const command = { do: "save", name, compress: flag === "compress", splats: flag === "splats" };
    if ((await server.send(command)) === CONFLICT && confirm(`Replace ${name}?`)) {
      server.send({ ...command, replaces: true });
    }
  };
}
