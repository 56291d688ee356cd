// The primitives on the GPU: their records, their order, and the quads that draw them.

import { Failure, TOO_LARGE } from "../failure.js";
import { chunksOf } from "../scene/chunks.js";
import { Texture } from "./textures.js";

/** @import { Description } from "../scene/contents.js" */
/** @import { Program, Uniforms } from "./program.js" */

// This is the widest texture that WebGL2 promises.
const ROW_LENGTH = 2048;
const TEXEL_BYTES = 16;
const QUAD = [0, 1, 2, 2, 1, 3];

export class Primitives {
  #gl;
  #records;
  #order;
  #rowsPerChunk;
  #chunksPerLayer = 1;
  /** The number of primitives in the present order. */
  count = 0;
  /** That of each level of detail. @type {number[]} */
  counts = [];
  /** The levels up to this one have all their chunks. */
  finestLoaded = -1;
  /** @type {Uniforms} */
  uniforms = {};
  /** A bit for each primitive that the editor has selected. @type {Uint8Array | null} */
  selection = null;

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {Description} description
   */
  constructor(gl, description) {
    this.#gl = gl;
    this.defines = { ROW_LENGTH, RECORD_TEXELS: description.recordBytes / TEXEL_BYTES };
    this.#rowsPerChunk = (description.chunkSize * this.defines.RECORD_TEXELS) / ROW_LENGTH;
    this.#records = new Texture(gl, gl.TEXTURE_2D_ARRAY, gl.NEAREST);
    this.#order = new Texture(gl, gl.TEXTURE_2D, gl.NEAREST);
    this.allocate(description);

    // GPUs draw tiny instances badly, so an instance is a whole row of quads.
    const indices = Uint16Array.from({ length: 6 * ROW_LENGTH }, (_, at) => 4 * Math.floor(at / 6) + QUAD[at % 6]);
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, gl.createBuffer());
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, indices, gl.STATIC_DRAW);
  }

  /** The length of an order that has room for any level, and fills whole rows of its texture. */
  get orderLength() {
    return Math.ceil(Math.max(1, ...this.counts) / ROW_LENGTH) * ROW_LENGTH;
  }

  /**
   * Makes room for a scene's primitives, in place of any that were there.
   * @param {Description} description
   */
  allocate(description) {
    const gl = this.#gl;
    const { levels, steps } = description;
    this.count = 0;
    this.counts = levels.map(({ count }) => count);
    this.finestLoaded = -1;
    const chunks = Math.max(1, chunksOf(description).length);
    const layers = Math.ceil(chunks / Math.floor(ROW_LENGTH / this.#rowsPerChunk));
    this.#chunksPerLayer = Math.ceil(chunks / layers);
    const rowsPerLayer = this.#chunksPerLayer * this.#rowsPerChunk;
    // This forgets any error that is left from a lost context.
    gl.getError();
    gl.deleteTexture(this.#records.texture);
    this.#records = new Texture(gl, gl.TEXTURE_2D_ARRAY, gl.NEAREST);
    gl.texStorage3D(gl.TEXTURE_2D_ARRAY, 1, gl.RGBA32UI, ROW_LENGTH, rowsPerLayer, layers);
    gl.deleteTexture(this.#order.texture);
    this.#order = new Texture(gl, gl.TEXTURE_2D, gl.NEAREST);
    gl.texStorage2D(gl.TEXTURE_2D, 1, gl.R32UI, ROW_LENGTH, this.orderLength / ROW_LENGTH);
    if (gl.getError() !== gl.NO_ERROR) {
      throw new Failure(TOO_LARGE);
    }
    this.uniforms = {
      records: this.#records,
      order: this.#order,
      rowsPerLayer,
      logitStep: steps.logit,
      logStep: steps.log,
      unitStep: steps.unit,
      latentStep: steps.latent,
    };
  }

  /**
   * @param {number} index
   * @param {Uint32Array} records
   */
  setChunk(index, records) {
    const gl = this.#gl;
    const rows = this.#rowsPerChunk;
    const top = (index % this.#chunksPerLayer) * rows;
    const layer = Math.floor(index / this.#chunksPerLayer);
    this.#records.bindToUnit(0);
    gl.texSubImage3D(
      gl.TEXTURE_2D_ARRAY,
      0,
      0,
      top,
      layer,
      ROW_LENGTH,
      rows,
      1,
      gl.RGBA_INTEGER,
      gl.UNSIGNED_INT,
      records,
    );
  }

  /**
   * A selected primitive gets the highest bit of its entry.
   * @param {Uint32Array} order
   * @param {number} level
   */
  setOrder(order, level) {
    const gl = this.#gl;
    this.count = this.counts[level];
    const { selection } = this;
    for (let place = 0; selection !== null && place < this.count; place++) {
      const index = order[place];
      order[place] |= (selection[index >> 3] >> (index & 7)) << 31;
    }
    const rows = Math.ceil(this.count / ROW_LENGTH);
    this.#order.bindToUnit(0);
    gl.texSubImage2D(gl.TEXTURE_2D, 0, 0, 0, ROW_LENGTH, rows, gl.RED_INTEGER, gl.UNSIGNED_INT, order);
  }

  /**
   * Draws the primitives from place `first` of the order to just before place `end`.
   * @param {Program} program
   * @param {Uniforms} uniforms
   * @param {number} first
   * @param {number} end
   */
  draw(program, uniforms, first, end) {
    const gl = this.#gl;
    const rows = Math.floor((end - first) / ROW_LENGTH);
    const rest = (end - first) % ROW_LENGTH;
    if (rows > 0) {
      program.use({ ...this.uniforms, ...uniforms, firstPlace: first });
      gl.drawElementsInstanced(gl.TRIANGLES, 6 * ROW_LENGTH, gl.UNSIGNED_SHORT, 0, rows);
    }
    if (rest > 0) {
      program.use({ ...this.uniforms, ...uniforms, firstPlace: end - rest });
      gl.drawElements(gl.TRIANGLES, 6 * rest, gl.UNSIGNED_SHORT, 0);
    }
  }
}
