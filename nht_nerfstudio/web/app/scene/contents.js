// The scene as the page holds it. web/page.py writes it.

import { DAMAGED, Failure } from "../failure.js";
import { inflated } from "./unpack.js";

/** @import { Camera } from "../view/camera.js" */
/** @import { Vector } from "../view/vectors.js" */

/**
 * What the integers of a record are multiples of.
 * @typedef {{ logit: number, log: number, unit: number, latent: number }} Steps
 */

/**
 * A level of detail. formats/quantised.py explains the units and origins of its columns.
 * @typedef {{ count: number, units: number[], origins: number[] }} Level
 */

/**
 * A training camera also has its vertical focal length in heights of its picture, and how far an object reaches to
 * the side and up or down in that picture, as tangents.
 * @typedef {Camera & { verticalFocal?: number, subject?: [number, number] | null }} StartCamera
 */

/**
 * A grid of the distances to the nearest surface, with the last axis varying fastest.
 * @typedef {object} WallGrid
 * @property {Vector} corner The middle of the first voxel.
 * @property {number} voxel
 * @property {Vector} shape
 * @property {string} clearances A byte for each voxel, in base64.
 * @property {number} step The share of a voxel that those count in.
 */

/**
 * Where the scene was filmed from. Its picture is good within `reach` of there, and within `angle` of those directions.
 * @typedef {{ positions: Vector[], backs: Vector[], reach: number, angle: number, walls: WallGrid }} Filmed
 */

/** @typedef {{ position: Vector, text: string }} Label */

/**
 * @typedef {object} Visit
 * @property {"object" | "room" | "walk" | "survey"} place
 * @property {Vector} up
 * @property {number} unit The typical distance from a start camera to what it sees.
 * @property {StartCamera[]} cameras The start cameras, and then any views that the author chose.
 * @property {number} opening The index of the first view.
 * @property {number[]} tour The indices of the tour's stops.
 * @property {number} chosenStops How many of those the author chose: all, or none.
 * @property {Filmed} bounds
 * @property {Label[]} labels
 * @property {string} lengthUnit It is empty if the scene has no units.
 * @property {number} lengthScale This turns a length in the scene into such units.
 */

/**
 * @typedef {object} Model
 * @property {number} version The version of the page's layout.
 * @property {Level[]} levels The whole scene comes last. A large one has a preview before it.
 * @property {number} chunkSize The number of primitives in each chunk but a level's last.
 * @property {number[]} groupWidths The number of columns in each group.
 * @property {number} recordBytes
 * @property {Steps} steps
 * @property {"gaussian" | "surfel" | "triangle"} primitive
 * @property {"sincos" | "cos" | "relu" | "identity" | "sh"} encoding
 * @property {number} latents
 * @property {number} minWeight A hit of less alpha times transmittance is skipped.
 * @property {number} pixelFilter The variance of the anti-aliasing filter, in pixels squared.
 * @property {{ angle: number, centre: Vector, radius: number, distance: number } | null} photoPixels
 * @property {boolean} cullByCentre Whether a primitive is dropped if its centre is well outside the picture.
 * @property {number} decoderWidth
 * @property {number} decoderLayers The number of hidden layers.
 * @property {"per-ray" | "centre-ray"} viewEncoding
 * @property {number} directionScale
 * @property {number[] | null} background
 */

/** @typedef {Model & Visit} Description */

/**
 * @typedef {object} Contents
 * @property {Description} description
 * @property {() => Promise<Float32Array>} weights
 * @property {(index: number) => Promise<string>} chunkText
 */

const DESCRIPTION_PART = 0;
const WEIGHTS_PART = 1;
const FIRST_CHUNK_PART = 2;

/**
 * @param {(index: number) => Promise<string>} partText
 * @returns {Promise<Contents>}
 */
export async function contentsOf(partText) {
  const bytes = await inflated(await partText(DESCRIPTION_PART));
  return {
    description: JSON.parse(new TextDecoder().decode(bytes)),
    weights: async () => new Float32Array((await inflated(await partText(WEIGHTS_PART))).buffer),
    chunkText: (index) => partText(FIRST_CHUNK_PART + index),
  };
}

/**
 * Waits until the browser has read all of a part, which it has once anything follows it.
 * @param {number} index
 */
export async function partInPage(index) {
  const parts = document.getElementsByClassName("part");
  while (document.readyState === "loading" && !parts[index]?.nextSibling) {
    await moreOfThePage();
  }
  const text = parts[index]?.textContent;
  if (!text) {
    throw new Failure(DAMAGED);
  }
  return text;
}

/** @returns {Promise<void>} */
function moreOfThePage() {
  return new Promise((resolve) => {
    const observer = new MutationObserver(done);
    function done() {
      observer.disconnect();
      document.removeEventListener("readystatechange", done);
      resolve();
    }
    observer.observe(document.body, { childList: true });
    document.addEventListener("readystatechange", done);
  });
}
