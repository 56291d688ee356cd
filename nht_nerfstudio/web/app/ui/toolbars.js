// The buttons and the panels.

import { SHOWS } from "../view/address.js";
import { button, element } from "./elements.js";
import { showNote } from "./status.js";

/** @import { Viewer } from "../viewer.js" */

const TOGGLED_PANELS = ["display", "help"];
const PANELS = [...TOGGLED_PANELS, "link", "save"];
const KIND_NAMES = { gaussian: "Gaussians", surfel: "surfels", triangle: "triangles" };

/** @param {Viewer} viewer */
export function connectToolbars(viewer) {
  const describe = () => {
    const { levels, primitive, tour } = viewer.description;
    const { count } = levels[levels.length - 1];
    setText("subtitle", `${count.toLocaleString("en")} ${KIND_NAMES[primitive]}`);
    button("tour").disabled = tour.length < 2;
  };
  describe();
  viewer.addEventListener("scene", describe);
  connectNavigation(viewer);
  connectDisplay(viewer);
  connectPanels(viewer.canvas);
  viewer.dispatchEvent(new Event("change"));

  // A button that was clicked gives up the focus, or the space bar would press it again.
  addEventListener("click", (event) => {
    if (event.detail > 0 && document.activeElement instanceof HTMLButtonElement) {
      document.activeElement.blur();
    }
  });
  viewer.addEventListener("ready", () => showNote(hint(viewer)), { once: true });
}

/** @param {Viewer} viewer */
function hint({ navigation, description }) {
  const byTouch = matchMedia("(pointer: coarse)").matches;
  const zoom = byTouch ? "pinch to zoom" : "scroll to zoom";
  if (!navigation.isWalking) {
    return `Drag to orbit, ${zoom}${byTouch ? "" : ", right-drag to pan"}`;
  }
  if (description.place === "survey") {
    return `Drag to fly over the ground, ${zoom}${byTouch ? "" : ", right-drag to turn"}`;
  }
  return `Drag to look around, and walk with ${byTouch ? "the stick" : "W A S D"}`;
}

/** @param {Viewer} viewer */
function connectNavigation(viewer) {
  const { navigation, description } = viewer;
  button("reset").onclick = () => navigation.flyTo(viewer.home);
  button("back").onclick = () => {
    button("back").hidden = true;
    navigation.flyTo(viewer.home);
  };
  button("previous").onclick = () => navigation.skip(-1);
  button("next").onclick = () => navigation.skip(1);
  button("tour").onclick = () => navigation.toggleTour();
  button("walk").onclick = () => {
    navigation.isWalking = !navigation.isWalking;
    showNote(hint(viewer));
    follow();
  };
  button("free").onclick = () => {
    navigation.isFree = !navigation.isFree;
    showNote(navigation.isFree ? "The camera can go anywhere" : "The camera stays where the picture is good");
    follow();
  };

  function follow() {
    button("tour").setAttribute("aria-pressed", String(navigation.isTouring));
    button("walk").setAttribute("aria-pressed", String(navigation.isWalking));
    button("free").setAttribute("aria-pressed", String(navigation.isFree));
    document.body.classList.toggle("walking", navigation.isWalking);
    const isOffTour = navigation.startCamera !== null && !description.tour.includes(navigation.startCamera);
    setText("stop", `${isOffTour ? "–" : navigation.stop + 1} / ${description.tour.length}`);
  }
  viewer.addEventListener("change", follow);
}

/** @param {Viewer} viewer */
function connectDisplay(viewer) {
  const { latents, encoding } = viewer.description;
  const latent = element("latent", HTMLInputElement);
  const size = element("size", HTMLInputElement);
  latent.max = String(latents - 1);
  latent.oninput = () => viewer.changeDisplay({ latent: latent.valueAsNumber });
  size.oninput = () => viewer.changeDisplay({ size: size.valueAsNumber });
  for (const show of SHOWS) {
    button(`show-${show}`).onclick = () => viewer.changeDisplay({ show });
  }
  button("show-textures").hidden = encoding === "sh";

  /** @type {typeof viewer.display | null} */
  let shown = null;
  viewer.addEventListener("change", () => {
    const { display } = viewer;
    if (display === shown) {
      return;
    }
    shown = display;
    for (const show of SHOWS) {
      button(`show-${show}`).setAttribute("aria-pressed", String(show === display.show));
    }
    element("latent-row", HTMLElement).hidden = display.show !== "textures";
    if (!element("display-panel", HTMLElement).hidden) {
      openPanel("display");
    }
    latent.valueAsNumber = display.latent;
    size.valueAsNumber = display.size;
    setText("latent-value", String(display.latent));
    setText("size-value", `${Math.round(100 * display.size)}%`);
  });
}

/**
 * Opens a panel, and closes the others.
 * @param {string | null} open
 */
export function openPanel(open) {
  for (const name of PANELS) {
    element(`${name}-panel`, HTMLElement).hidden = name !== open;
  }
  for (const name of TOGGLED_PANELS) {
    button(name).setAttribute("aria-expanded", String(name === open));
  }
  // What lies at the bottom of the window moves up by the height of the Display panel.
  document.body.style.setProperty("--display-panel", `${element("display-panel", HTMLElement).offsetHeight}px`);
}

/** @param {HTMLCanvasElement} canvas */
function connectPanels(canvas) {
  for (const name of TOGGLED_PANELS) {
    button(name).onclick = () => openPanel(element(`${name}-panel`, HTMLElement).hidden ? name : null);
  }
  canvas.addEventListener("pointerdown", () => openPanel(null));
  addEventListener("keydown", (event) => {
    if (event.key === "Escape") {
      openPanel(null);
    }
  });
}

/**
 * @param {string} id
 * @param {string} text
 */
function setText(id, text) {
  const target = element(id, HTMLElement);
  if (target.textContent !== text) {
    target.textContent = text;
  }
}
