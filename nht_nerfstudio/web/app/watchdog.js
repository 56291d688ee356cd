// This runs before the renderer's code. If the file ends inside that code, the browser never runs it.

import { DAMAGED } from "./failure.js";

addEventListener("DOMContentLoaded", () => {
  const failure = document.getElementById("failure");
  if (document.body.dataset.started === undefined && failure !== null) {
    failure.textContent = DAMAGED;
    document.body.dataset.state = "error";
  }
});
document.getElementById("reload")?.addEventListener("click", () => location.reload());
