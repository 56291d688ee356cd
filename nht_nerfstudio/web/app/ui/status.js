// What the page says of itself: its state, the loading bar, failures and passing notes.

import { Failure } from "../failure.js";
import { element } from "./elements.js";

const NOTE_MILLISECONDS = 3500;
let noteTimer = 0;

/** @param {"loading" | "drawing" | "ready" | "error"} state */
export function setState(state) {
  document.body.dataset.state = state;
}

/** @param {number} share */
export function showProgress(share) {
  element("progress", HTMLProgressElement).value = share;
}

/** @param {unknown} error */
export function showFailure(error) {
  const unforeseen = `This browser could not draw the scene. Try another one. (${error})`;
  element("failure", HTMLElement).textContent = error instanceof Failure ? error.message : unforeseen;
  setState("error");
}

/** @param {string} text */
export function showNote(text) {
  const note = element("note", HTMLElement);
  note.textContent = text;
  note.classList.add("visible");
  clearTimeout(noteTimer);
  noteTimer = setTimeout(() => note.classList.remove("visible"), NOTE_MILLISECONDS);
}
