// The link, the picture and the full screen. A page in another's frame may be allowed none of them.

import { button, element, isFramed } from "./elements.js";
import { showNote } from "./status.js";
import { openPanel } from "./toolbars.js";

/** @import { Viewer } from "../viewer.js" */

/** @param {Viewer} viewer */
export function connectSharing(viewer) {
  button("link").onclick = () => copyLink(new URL(viewer.fragment, location.href).href);

  const saveWhenReady = () => savePicture(viewer.canvas);
  button("save").onclick = () => {
    if (document.body.dataset.state === "ready") {
      saveWhenReady();
      return;
    }
    if (viewer.navigation.isTouring) {
      viewer.navigation.toggleTour();
    }
    showNote("Finishing the picture…");
    viewer.addEventListener("ready", saveWhenReady, { once: true });
  };

  // An iPhone has no full screen for pages, and nor has a frame that was not allowed it.
  const fullScreen = button("full-screen");
  fullScreen.hidden = !document.fullscreenEnabled;
  fullScreen.onclick = () => {
    const change = document.fullscreenElement
      ? document.exitFullscreen()
      : document.documentElement.requestFullscreen?.();
    change?.catch(() => showNote("The browser does not allow full screen here"));
  };
}

/** @param {string} link */
async function copyLink(link) {
  try {
    await navigator.clipboard.writeText(link);
    const isLocal = location.protocol === "file:";
    showNote(isLocal ? "Link copied. It works on this computer only" : "Link to this view copied");
  } catch {
    const field = element("link-text", HTMLInputElement);
    field.value = link;
    openPanel("link");
    field.select();
  }
}

/** @param {HTMLCanvasElement} canvas */
function savePicture(canvas) {
  canvas.toBlob((png) => {
    if (png === null) {
      showNote("The browser could not make the picture");
      return;
    }
    const picture = element("saved-picture", HTMLImageElement);
    URL.revokeObjectURL(picture.src);
    picture.src = URL.createObjectURL(png);
    const link = document.createElement("a");
    link.href = picture.src;
    link.download = `${document.title}.png`;
    link.click();
    // A sandbox blocks the download without a word, so a frame claims nothing and shows the picture.
    if (isFramed()) {
      openPanel("save");
    } else {
      showNote("Picture saved");
    }
  });
}
