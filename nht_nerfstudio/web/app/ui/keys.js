// The keyboard. The help panel of index.html lists the keys.

import { SHOWS } from "../view/address.js";
import { button } from "./elements.js";

/** @import { Push } from "../view/navigation.js" */
/** @import { Viewer } from "../viewer.js" */

/**
 * What a held key does each second. These go by the key's place, so that they form a cross on every layout.
 * @type {Record<string, Push | undefined>}
 */
const PUSH_FROM_CODE = {
  KeyW: { ahead: 0.6 },
  KeyS: { ahead: -0.6 },
  KeyA: { right: -0.6 },
  KeyD: { right: 0.6 },
  KeyQ: { rise: -0.4 },
  KeyE: { rise: 0.4 },
};

/** @type {Record<string, Push | undefined>} */
const PUSH_FROM_KEY = {
  ArrowLeft: { yaw: 1 },
  ArrowRight: { yaw: -1 },
  ArrowUp: { pitch: 0.8 },
  ArrowDown: { pitch: -0.8 },
  "+": { zoom: 1 },
  "=": { zoom: 1 },
  "-": { zoom: -1 },
};

/** @type {Record<string, string | undefined>} */
const BUTTON_FROM_KEY = {
  " ": "tour",
  ",": "previous",
  ".": "next",
  r: "reset",
  Home: "reset",
  m: "walk",
  g: "free",
  f: "full-screen",
  p: "save",
  l: "link",
  "?": "help",
  h: "help",
};

// Even the briefest press moves the camera as far as holding the key for this long.
const TAP_SECONDS = 0.05;
const SHIFT_FACTOR = 3;

/** @param {Viewer} viewer */
export function listenToKeys(viewer) {
  const { navigation } = viewer;
  addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || belongsToControl(event)) {
      return;
    }
    const push = PUSH_FROM_CODE[event.code] ?? (event.code.startsWith("Digit") ? undefined : PUSH_FROM_KEY[event.key]);
    const key = latinKey(event);
    const buttonId = BUTTON_FROM_KEY[key] ?? BUTTON_FROM_KEY[key.toLowerCase()];
    const show = SHOWS[Number(key) - 1];
    if (push === undefined && buttonId === undefined && show === undefined) {
      return;
    }
    event.preventDefault();
    if (event.repeat) {
      return;
    }
    if (push !== undefined) {
      const perSecond = scaled(push, event.shiftKey && event.key !== "+" ? SHIFT_FACTOR : 1);
      navigation.push(scaled(perSecond, TAP_SECONDS));
      navigation.hold(event.code, perSecond);
    } else if (buttonId !== undefined) {
      button(buttonId).click();
    } else {
      viewer.changeDisplay({ show });
    }
  });
  // macOS reports no release of a key that went up while Command was down.
  addEventListener("keyup", (event) => navigation.release(event.key === "Meta" ? undefined : event.code));
  addEventListener("blur", () => navigation.release());
}

/**
 * A letter of another script goes by its place on the keyboard, and so does a digit, for which some layouts need Shift.
 * @param {KeyboardEvent} event
 */
function latinKey({ key, code }) {
  const isAscii = /^[ -~]+$/.test(key);
  const byPlace = { Comma: ",", Period: "." }[code] ?? code.match(/^(?:Key|Digit)(.)$/)?.[1];
  return (isAscii && !code.startsWith("Digit") ? key : byPlace) ?? key;
}

/**
 * A control that has the focus keeps the keys that work it.
 * @param {KeyboardEvent} event
 */
function belongsToControl({ target, key }) {
  if (target instanceof HTMLSelectElement) {
    return true;
  }
  if (target instanceof HTMLInputElement) {
    return target.type !== "range" || key.startsWith("Arrow") || key === "Home" || key === " ";
  }
  return target instanceof HTMLButtonElement && key === " ";
}

/**
 * @param {Push} push
 * @param {number} factor
 * @returns {Push}
 */
function scaled(push, factor) {
  return Object.fromEntries(Object.entries(push).map(([name, amount]) => [name, amount * factor]));
}
