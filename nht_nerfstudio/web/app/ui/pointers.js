// The mouse, the wheel, fingers, and the stick that a touch screen gets for walking.

import { clamped } from "../view/vectors.js";
import { button, element, isFramed } from "./elements.js";

/** @import { Navigation } from "../view/navigation.js" */
/** @import { Viewer } from "../viewer.js" */

/** @typedef {{ x: number, y: number }} Point */

// A drag across the window's shorter side orbits by this many radians.
const ORBIT_RATE = 2.2;
const ZOOM_PER_WHEEL_PIXEL = 0.0015;
// Browsers report a pinch on a trackpad as a wheel with Ctrl, in much smaller steps.
const ZOOM_PER_PINCH_PIXEL = 0.01;
const PIXELS_PER_WHEEL_LINE = 30;
const DOUBLE_TAP_MILLISECONDS = 400;
const TAP_PIXELS = 6;
const DOUBLE_TAP_PIXELS = 30;
const STICK_SPEED = 0.7;

/** @param {Viewer} viewer */
export function listenToPointers(viewer) {
  const { canvas, navigation } = viewer;
  /** @type {Map<number, Point>} */
  const pointers = new Map();
  let travel = 0;
  let lastTap = { x: 0, y: 0, time: Number.NEGATIVE_INFINITY };

  // The tool has this pointer's drag.
  let toolPointer = -1;
  // In a frame, the wheel scrolls the host's page until the visitor has clicked the scene.
  let isEngaged = false;
  const markFrame = () => document.body.classList.toggle("framed", isFramed());
  markFrame();
  document.addEventListener("fullscreenchange", markFrame);
  document.documentElement.addEventListener("pointerleave", () => {
    isEngaged = false;
  });

  /** @param {boolean} isCancelled */
  function releaseTool(isCancelled) {
    if (toolPointer !== -1) {
      toolPointer = -1;
      viewer.tool?.release?.(isCancelled);
    }
  }

  canvas.addEventListener("contextmenu", (event) => event.preventDefault());
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    isEngaged = true;
    // A second finger moves the camera, whatever the first had begun.
    releaseTool(true);
    if (pointers.size === 0 && event.button === 0 && viewer.tool?.press?.(event.clientX, event.clientY)) {
      toolPointer = event.pointerId;
    }
    travel = pointers.size === 0 ? 0 : Number.POSITIVE_INFINITY;
    pointers.set(event.pointerId, { x: event.clientX, y: event.clientY });
  });

  canvas.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    const now = { x: event.clientX, y: event.clientY };
    if (before === undefined || gap(before, now) === 0) {
      return;
    }
    pointers.set(event.pointerId, now);
    travel += gap(before, now);
    if (event.pointerId === toolPointer) {
      viewer.tool?.drag?.(now.x, now.y);
      return;
    }
    if (event.pointerType === "touch") {
      button("back").hidden = false;
    }
    // At this scale, what lies at the pivot's distance follows the pointer.
    const focal = viewer.focalPixels;
    const isFlying = navigation.isWalking && viewer.description.place === "survey";
    // A tool that takes the left button leaves turning to the right one.
    const isSecondary = event.buttons > 1 && !(viewer.tool?.press && event.buttons === 2);
    const pans = isSecondary || event.shiftKey || event.ctrlKey || event.metaKey;
    const right = now.x - before.x;
    const down = now.y - before.y;
    const other = [...pointers.values()].find((point) => point !== now);
    if (other !== undefined) {
      const zoom = Math.log((gap(now, other) + 1) / (gap(before, other) + 1));
      navigation.push({ zoom, right: -right / 2 / focal, up: down / 2 / focal });
    } else if (isFlying && !pans) {
      navigation.push({ right: -right / focal, ahead: down / focal });
    } else if (pans && !isFlying) {
      navigation.push({ right: -right / focal, up: down / focal });
    } else if (navigation.isWalking) {
      navigation.push({ yaw: right / focal, pitch: down / focal });
    } else {
      const rate = ORBIT_RATE / Math.min(canvas.clientWidth, canvas.clientHeight);
      navigation.push({ yaw: -right * rate, pitch: -down * rate });
    }
  });

  canvas.addEventListener("pointercancel", (event) => {
    pointers.delete(event.pointerId);
    releaseTool(true);
  });
  canvas.addEventListener("pointerup", (event) => {
    pointers.delete(event.pointerId);
    releaseTool(false);
    if (travel > TAP_PIXELS || event.button !== 0) {
      return;
    }
    if (viewer.tool !== null) {
      viewer.tool.tap?.(event.clientX, event.clientY);
      return;
    }
    const tap = { x: event.clientX, y: event.clientY, time: event.timeStamp };
    if (tap.time - lastTap.time < DOUBLE_TAP_MILLISECONDS && gap(tap, lastTap) < DOUBLE_TAP_PIXELS) {
      viewer.focusOn(tap.x, tap.y);
    }
    lastTap = tap;
  });

  canvas.addEventListener(
    "wheel",
    (event) => {
      if (isFramed() && !isEngaged && !event.ctrlKey) {
        return;
      }
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : PIXELS_PER_WHEEL_LINE);
      const rate = event.ctrlKey ? ZOOM_PER_PINCH_PIXEL : ZOOM_PER_WHEEL_PIXEL;
      navigation.push({ zoom: clamped(-pixels * rate, -0.5, 0.5) });
    },
    { passive: false },
  );
}

/** @param {Navigation} navigation */
export function listenToStick(navigation) {
  const stick = element("stick", HTMLElement);

  /**
   * @param {number} right From -1 to 1.
   * @param {number} down
   */
  function tilt(right, down) {
    stick.style.setProperty("--tilt-right", String(right));
    stick.style.setProperty("--tilt-down", String(down));
  }

  /** @param {PointerEvent} event */
  function steer(event) {
    const { left, top, width } = stick.getBoundingClientRect();
    const radius = width / 2;
    const right = event.clientX - left - radius;
    const down = event.clientY - top - radius;
    const reach = Math.max(radius, Math.hypot(right, down));
    tilt(right / reach, down / reach);
    navigation.hold("stick", { right: (STICK_SPEED * right) / reach, ahead: (-STICK_SPEED * down) / reach });
  }

  stick.addEventListener("pointerdown", (event) => {
    stick.setPointerCapture(event.pointerId);
    steer(event);
  });
  stick.addEventListener("pointermove", (event) => {
    if (stick.hasPointerCapture(event.pointerId)) {
      steer(event);
    }
  });
  stick.addEventListener("lostpointercapture", () => {
    tilt(0, 0);
    navigation.release("stick");
  });
}

/**
 * @param {Point} first
 * @param {Point} second
 */
function gap(first, second) {
  return Math.hypot(first.x - second.x, first.y - second.y);
}
