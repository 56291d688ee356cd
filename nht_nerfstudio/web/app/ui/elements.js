/**
 * Returns the element of index.html that has this id.
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 */
export function element(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) {
    throw new Error(`The page has no element ${id}.`);
  }
  return found;
}

/** @param {string} id */
export function button(id) {
  return element(id, HTMLButtonElement);
}

/** Tells whether the page lies in a frame of another, and does not fill the screen. */
export function isFramed() {
  return window.top !== window && document.fullscreenElement === null;
}
