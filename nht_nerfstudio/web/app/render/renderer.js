// One frame: blend the primitives, decode the harmonics, and make the picture.

import cameraSource from "../shaders/camera.glsl";
import pictureFragment from "../shaders/picture.frag";
import screen from "../shaders/screen.vert";
import { axesOf } from "../view/camera.js";
import { along } from "../view/vectors.js";
import { Blender, passesOf } from "./blender.js";
import { enableExtensions } from "./context.js";
import { activationsFor, Decoder } from "./decoder.js";
import { Primitives } from "./primitives.js";
import { Program } from "./program.js";
import { Layers } from "./textures.js";

/** @import { Description } from "../scene/contents.js" */
/** @import { Camera } from "../view/camera.js" */
/** @import { Quantity } from "./blender.js" */
/** @import { Uniforms } from "./program.js" */

/** @typedef {"colour" | "textures" | "primitives" | "depth" | "normals"} Show */
/** @typedef {Show | "probe" | "selection"} Stage */

/**
 * @typedef {object} Display
 * @property {Show} show
 * @property {number} latent The textures show three latents, from this one on.
 * @property {number} size Primitives are drawn at this share of their size.
 */

/**
 * @typedef {object} Frame
 * @property {Camera} camera
 * @property {Display} display
 * @property {number} aspect The view's width over its height.
 * @property {number} width The number of pixels that are drawn across, which are then scaled to the canvas.
 * @property {number} height
 * @property {number} slabs
 */

// The colour of empty space changes slowly with the direction, so it is decoded for at most this many pixels a side.
const EMPTY_SPACE_SIDE = 128;
const MAX_TARGET_BYTES = 400e6;
const MAX_PIXELS = 4e6;
const PROBES = 3;
// With too few slabs, a trace of a far sky shows through a surface, and adds to its distance.
const PROBE_SLABS = 16;

/** The targets of frames of one size. */
class Targets {
  /** @type {Layers | null} */
  #selected = null;

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {Description} description
   * @param {number} width
   * @param {number} height
   * @param {number} layers
   */
  constructor(gl, description, width, height, layers) {
    this.blended = new Layers(gl, width, height, layers);
    this.beforeSlab = new Layers(gl, width, height, 1);
    this.activations = activationsFor(gl, description, width, height);
    this.colours = new Layers(gl, width, height, 1);
    this.emptySpace = new Layers(gl, Math.min(width, EMPTY_SPACE_SIDE), Math.min(height, EMPTY_SPACE_SIDE), 1);
  }

  /** The share of each pixel that is selected. Only the editor needs it. */
  get selected() {
    this.#selected ??= new Layers(this.blended.gl, this.blended.width, this.blended.height, 1);
    return this.#selected;
  }

  dispose() {
    this.#selected?.dispose();
    for (const layers of [this.blended, this.beforeSlab, ...this.activations, this.colours, this.emptySpace]) {
      layers.dispose();
    }
  }
}

export class Renderer {
  #gl;
  #description;
  #decoder;
  #layerCount;
  /** @type {Quantity} */
  #colourQuantity;
  /** @type {Map<Stage, { blender: Blender, picture: Program }>} */
  #stages = new Map();
  /** @type {Map<string, Targets>} */
  #targets = new Map();

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {Description} description
   * @param {Float32Array} weights
   */
  constructor(gl, description, weights) {
    enableExtensions(gl);
    this.#gl = gl;
    this.#description = description;
    this.primitives = new Primitives(gl, description);
    this.#colourQuantity = description.encoding === "sh" ? "SPHERICAL" : "HARMONICS";
    this.#decoder = description.encoding === "sh" ? null : new Decoder(gl, description, weights);
    const { passes, targets } = passesOf(description, this.#colourQuantity);
    this.#layerCount = passes * targets;
    // A pixel takes 8 bytes in each blended layer, and in two more.
    this.maxPixels = Math.min(MAX_PIXELS, MAX_TARGET_BYTES / (8 * (this.#layerCount + 2)));
    this.maxSide = Number(gl.getParameter(gl.MAX_TEXTURE_SIZE));
  }

  /**
   * Draws a frame, and yields between pieces of the work. The canvas changes only in the last piece.
   * @param {Frame} frame
   * @param {"moving" | "still" | "probe"} purpose Each purpose keeps its own targets, so that none are made per frame.
   * @param {Layers} [destination] This takes the place of the canvas.
   */
  *draw(frame, purpose, destination) {
    const gl = this.#gl;
    const targets = this.#targetsFor(frame, purpose);
    const { blended, beforeSlab, activations, colours, emptySpace } = targets;
    const uniforms = this.#uniformsFor(frame);
    const isProbe = purpose === "probe";
    const { blender, picture } = this.#stagesFor(isProbe ? "probe" : frame.display.show);
    const tinting = isProbe || this.primitives.selection === null ? null : this.#stagesFor("selection");
    if (tinting !== null) {
      yield* tinting.blender.blend(targets.selected, beforeSlab, uniforms, 1);
    }
    yield* blender.blend(blended, beforeSlab, uniforms, frame.slabs);

    if (frame.display.show === "colour" && this.#decoder !== null) {
      yield* this.#decoder.decode(blended, activations, colours, { ...uniforms, isEmptySpace: false });
      if (this.#description.background !== null) {
        yield* this.#decoder.decode(blended, activations, emptySpace, { ...uniforms, isEmptySpace: true });
      }
    }

    if (destination === undefined) {
      gl.bindFramebuffer(gl.FRAMEBUFFER, null);
      gl.viewport(0, 0, gl.drawingBufferWidth, gl.drawingBufferHeight);
    } else {
      destination.drawInto();
    }
    picture.use({ ...uniforms, blended, colours, emptySpace });
    gl.drawArrays(gl.TRIANGLES, 0, 3);
    if (tinting !== null) {
      gl.enable(gl.BLEND);
      gl.blendFuncSeparate(gl.SRC_ALPHA, gl.ONE_MINUS_SRC_ALPHA, gl.ZERO, gl.ONE);
      tinting.picture.use({ ...uniforms, blended: targets.selected });
      gl.drawArrays(gl.TRIANGLES, 0, 3);
      gl.disable(gl.BLEND);
    }
  }

  /**
   * Returns the distance to what lies on a camera's axis, or null if next to nothing does.
   * @param {Camera} camera
   */
  distanceAhead(camera) {
    let { distance } = camera;
    for (let attempt = 0; attempt < PROBES; attempt++) {
      // This undoes the probe of shaders/picture.frag.
      const [rough, fine, , accumulation] = this.#probe({ ...camera, distance, focal: 5000 });
      if (accumulation < 64) {
        return null;
      }
      if (fine > 0 && fine < 255) {
        return distance * (0.9 + fine / 255 / 5);
      }
      distance *= Math.sqrt(Math.max(255 - rough, 0.5) / Math.max(rough, 0.5));
    }
    return distance;
  }

  /** @param {Camera} camera */
  #probe(camera) {
    const gl = this.#gl;
    const pixel = new Layers(gl, 1, 1, 1, gl.RGBA8);
    /** @type {Display} */
    const display = { show: "depth", latent: 0, size: 1 };
    Array.from(this.draw({ camera, display, aspect: 1, width: 1, height: 1, slabs: PROBE_SLABS }, "probe", pixel));
    const bytes = new Uint8Array(4);
    gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, bytes);
    pixel.dispose();
    return bytes;
  }

  /**
   * @param {Frame} frame
   * @param {string} purpose
   */
  #targetsFor({ width, height }, purpose) {
    let targets = this.#targets.get(purpose);
    if (targets?.blended.width !== width || targets.blended.height !== height) {
      targets?.dispose();
      targets = new Targets(this.#gl, this.#description, width, height, this.#layerCount);
      this.#targets.set(purpose, targets);
    }
    return targets;
  }

  /**
   * A view's shaders are compiled when it is first shown.
   * @param {Stage} show
   */
  #stagesFor(show) {
    let stages = this.#stages.get(show);
    if (stages === undefined) {
      /** @type {Record<Stage, Quantity>} */
      const quantities = {
        colour: this.#colourQuantity,
        textures: this.#colourQuantity,
        primitives: "PRIMITIVES",
        depth: "DEPTH",
        normals: "NORMALS",
        probe: "DEPTH",
        selection: "SELECTION",
      };
      const defines = { [show.toUpperCase()]: true, SPHERICAL: this.#decoder === null };
      stages = {
        blender: new Blender(this.#gl, this.#description, this.primitives, quantities[show]),
        picture: new Program(this.#gl, [screen], [cameraSource, pictureFragment], defines),
      };
      this.#stages.set(show, stages);
    }
    return stages;
  }

  /**
   * A picture gets the variance by which its pixels exceed the photos'. scene/antialiasing.py explains it.
   * @param {Camera} camera
   * @param {number} pixelAngle
   */
  #shareOfFilter({ position }, pixelAngle) {
    const photos = this.#description.photoPixels;
    if (photos === null) {
      return 1;
    }
    const beyond = Math.max(0, Math.hypot(...along(position, photos.centre, -1)) - photos.radius);
    return Math.max(0, 1 - (photos.angle / pixelAngle / (1 + beyond / photos.distance)) ** 2);
  }

  /**
   * @param {Frame} frame
   * @returns {Uniforms}
   */
  #uniformsFor({ camera, display, aspect, width, height }) {
    const { background, cullByCentre, directionScale, encoding, latents, minWeight, pixelFilter } = this.#description;
    const halfHeight = 0.5 / (camera.focal * Math.sqrt(aspect));
    const pixelAngle = (2 * halfHeight) / height;
    const shownLatents = encoding === "sh" ? 3 : latents;
    const channelsPerLatent = encoding === "sincos" ? 2 : 1;
    return {
      worldFromCamera: axesOf(camera).flat(),
      eye: camera.position,
      halfView: [halfHeight * aspect, halfHeight],
      size: [width, height],
      pixelAngle,
      unit: camera.distance,
      shrink: display.size,
      minWeight: display.show === "primitives" ? 0 : minWeight,
      pixelFilter: display.show === "primitives" ? 0 : pixelFilter * this.#shareOfFilter(camera, pixelAngle),
      cullByCentre: cullByCentre ? 1 : 0,
      directionScale,
      background: background === null ? [0, 0, 0, 0] : [...background, 1],
      channels: [0, 1, 2].map((offset) => ((display.latent + offset) % shownLatents) * channelsPerLatent),
    };
  }
}
