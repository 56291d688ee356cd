// Alpha blending, front to back, into half-float targets. Each target has three channels and the transmittance.

import blendFragment from "../shaders/blend.frag";
import blendVertex from "../shaders/blend.vert";
import camera from "../shaders/camera.glsl";
import filter from "../shaders/filter.glsl";
import gaussian from "../shaders/gaussian.glsl";
import outline from "../shaders/outline.glsl";
import records from "../shaders/records.glsl";
import shape from "../shaders/shape.glsl";
import spherical from "../shaders/spherical.glsl";
import surfel from "../shaders/surfel.glsl";
import triangle from "../shaders/triangle.glsl";
import { Program } from "./program.js";

/** @import { Description } from "../scene/contents.js" */
/** @import { Primitives } from "./primitives.js" */
/** @import { Uniforms } from "./program.js" */
/** @import { Layers } from "./textures.js" */

/**
 * What a hit adds to a pixel.
 * @typedef {"HARMONICS" | "SPHERICAL" | "PRIMITIVES" | "DEPTH" | "NORMALS" | "SELECTION"} Quantity
 */

// As in web/records.py.
const LATENTS_PER_PASS = 6;
const KINDS = { gaussian, surfel, triangle };

/**
 * Returns the number of passes that a quantity takes, and the number of targets that each fills.
 * @param {Description} description
 * @param {Quantity} quantity
 */
export function passesOf({ latents, encoding }, quantity) {
  if (quantity !== "HARMONICS") {
    return { passes: 1, targets: 1 };
  }
  return { passes: Math.ceil(latents / LATENTS_PER_PASS), targets: encoding === "sincos" ? 4 : 2 };
}

export class Blender {
  #gl;
  #primitives;
  #program;
  #layout;

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {Description} description
   * @param {Primitives} primitives
   * @param {Quantity} quantity
   */
  constructor(gl, description, primitives, quantity) {
    this.#gl = gl;
    this.#primitives = primitives;
    this.#layout = passesOf(description, quantity);
    const common = [camera, records, shape, filter, KINDS[description.primitive]];
    this.#program = new Program(gl, [...common, outline, spherical, blendVertex], [...common, blendFragment], {
      ...primitives.defines,
      [quantity]: true,
      [description.encoding.toUpperCase()]: true,
      VALUES: quantity === "HARMONICS" ? LATENTS_PER_PASS : 1,
      TARGETS: this.#layout.targets,
    });
  }

  /**
   * Blends all primitives into `blended`, and yields after each slab of them.
   *
   * A fragment cannot read the transmittance that the blender holds, which the rule of `minWeight` needs. So the
   * order is cut into slabs, and a fragment reads a copy that was taken before its slab. That is never too low, so no
   * hit is lost, and more slabs come closer to the rule. It also spares the blender what lies behind opaque surfaces.
   * @param {Layers} blended
   * @param {Layers} beforeSlab
   * @param {Uniforms} uniforms
   * @param {number} slabs
   */
  *blend(blended, beforeSlab, uniforms, slabs) {
    const gl = this.#gl;
    const { passes, targets } = this.#layout;
    const { count } = this.#primitives;
    gl.clearColor(0, 0, 0, 1);
    for (let pass = 0; pass < passes; pass++) {
      blended.drawInto(pass * targets, targets);
      gl.clear(gl.COLOR_BUFFER_BIT);
    }

    // The colour gains the transmittance times the fragment's, and the transmittance is multiplied by 1 - alpha.
    gl.blendFuncSeparate(gl.DST_ALPHA, gl.ONE, gl.ZERO, gl.ONE_MINUS_SRC_ALPHA);
    const slabSize = Math.ceil(count / slabs);
    for (let first = 0; first < count; first += slabSize) {
      blended.copyFirstTo(beforeSlab);
      gl.enable(gl.BLEND);
      for (let pass = 0; pass < passes; pass++) {
        blended.drawInto(pass * targets, targets);
        const ofPass = { ...uniforms, beforeSlab, firstPair: (pass * LATENTS_PER_PASS) / 2 };
        this.#primitives.draw(this.#program, ofPass, first, Math.min(first + slabSize, count));
      }
      gl.disable(gl.BLEND);
      yield;
    }
  }
}
