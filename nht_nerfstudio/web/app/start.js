// Setting the page up, whether it is exported or is the editor's.

import { Failure } from "./failure.js";
import { element } from "./ui/elements.js";
import { listenToKeys } from "./ui/keys.js";
import { showLabels } from "./ui/labels.js";
import { listenToPointers, listenToStick } from "./ui/pointers.js";
import { Ruler } from "./ui/ruler.js";
import { connectSharing } from "./ui/sharing.js";
import { showFailure } from "./ui/status.js";
import { connectToolbars } from "./ui/toolbars.js";
import { hasControls } from "./view/address.js";
import { Viewer } from "./viewer.js";

/** @import { Contents } from "./scene/contents.js" */

function showOrHideControls() {
  document.body.classList.toggle("bare", !hasControls());
}

/**
 * @param {() => Promise<Contents>} read
 * @param {(viewer: Viewer, ruler: Ruler) => void} [extend] This adds further tools.
 */
export async function start(read, extend) {
  document.body.dataset.started = "";
  showOrHideControls();
  addEventListener("hashchange", showOrHideControls);
  try {
    if (typeof DecompressionStream === "undefined") {
      throw new Failure("This browser is too old to unpack the scene. Update it, or open the page in another.");
    }
    const viewer = new Viewer(element("canvas", HTMLCanvasElement), await read());
    const ruler = new Ruler(viewer);
    connectToolbars(viewer);
    connectSharing(viewer);
    showLabels(viewer);
    listenToPointers(viewer);
    listenToStick(viewer.navigation);
    listenToKeys(viewer);
    extend?.(viewer, ruler);
    await viewer.run();
  } catch (error) {
    showFailure(error);
  }
}
