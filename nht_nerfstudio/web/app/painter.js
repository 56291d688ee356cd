// When to draw, and how finely: few pixels while the view changes, one sharp picture once it rests, and then nothing.
// A large scene's preview stands in while the rest loads, and while the view changes on a device that is too slow.

import { finished } from "./render/context.js";
import { axesOf } from "./view/camera.js";
import { along, clamped } from "./view/vectors.js";

/** @import { Display, Frame, Renderer } from "./render/renderer.js" */
/** @import { Helper } from "./scene/helper.js" */
/** @import { Camera } from "./view/camera.js" */

/**
 * What the painter paints, and whom it tells.
 * @typedef {object} Subject
 * @property {(seconds: number) => boolean} advance Moves the camera on, and returns whether it was moving.
 * @property {(aspect: number) => { camera: Camera, display: Display }} view
 * @property {(stage: "shown" | "resting" | "ready") => void} notify
 */

// The sharp picture is begun once nothing has changed for this long.
const REST_MILLISECONDS = 120;
// While the view changes, the resolution adapts until a frame arrives within these times of being asked for.
const QUICK_MILLISECONDS = 28;
const SLOW_MILLISECONDS = 60;
const MIN_MOVING_PIXELS = 20e3;
// The preview takes over if frames are still slow at this many pixels.
const PREVIEW_PIXELS = 80e3;
const FIRST_MOVING_PIXELS = 160e3;
// That must happen this often in a row, since a first frame also compiles its shaders.
const SLOW_FRAMES = 3;
const MAX_FRAMES_IN_FLIGHT = 2;
const MOVING_SLABS = 4;
const STILL_SLABS = 64;
const MAX_PIXEL_RATIO = 2;

export class Painter {
  #gl;
  #canvas;
  #renderer;
  #helper;
  #subject;
  #isStale = true;
  #isStopped = false;
  #wake = () => {};
  #movingPixels = FIRST_MOVING_PIXELS;
  #framesInFlight = 0;
  #slowFrames = 0;
  /** The buffer that the worker sorts into. It is null while the worker has it. @type {Uint32Array | null} */
  #order;
  /** @type {Promise<void>} */
  #sorting = Promise.resolve();

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {HTMLCanvasElement} canvas
   * @param {Renderer} renderer
   * @param {Helper} helper
   * @param {Subject} subject
   */
  constructor(gl, canvas, renderer, helper, subject) {
    this.#gl = gl;
    this.#canvas = canvas;
    this.#renderer = renderer;
    this.#helper = helper;
    this.#subject = subject;
    this.#order = new Uint32Array(renderer.primitives.orderLength);
  }

  /** Notes that the picture is out of date. */
  invalidate() {
    this.#isStale = true;
    this.#wake();
  }

  stop() {
    this.#isStopped = true;
    this.invalidate();
  }

  /**
   * Paints until it is stopped.
   * @param {boolean} startsRough Whether a rough picture comes before the first sharp one.
   */
  async run(startsRough) {
    this.#fitCanvas();
    await this.#sort(this.#frame(1, 1).camera, this.#renderer.primitives.finestLoaded);
    if (!this.#isStopped && (startsRough || this.#subject.advance(0))) {
      await this.#paintWhileMoving();
    }
    while (!this.#isStopped) {
      await this.#paintStill();
      if (!this.#isStale) {
        const { counts, finestLoaded } = this.#renderer.primitives;
        this.#subject.notify(finestLoaded === counts.length - 1 ? "ready" : "shown");
        await new Promise((resolve) => {
          this.#wake = () => resolve(undefined);
        });
      }
      await this.#paintWhileMoving();
    }
  }

  async #paintWhileMoving() {
    let lastTime = performance.now();
    let changeTime = lastTime;
    while (!this.#isStopped && (this.#isStale || lastTime < changeTime + REST_MILLISECONDS)) {
      await new Promise(requestAnimationFrame);
      const time = performance.now();
      if (this.#subject.advance(Math.min(time - lastTime, 250) / 1000)) {
        this.#isStale = true;
      }
      lastTime = time;
      if (this.#isStale && this.#framesInFlight < MAX_FRAMES_IN_FLIGHT && !this.#isStopped) {
        this.#isStale = false;
        changeTime = time;
        this.#paintQuickly();
      }
    }
  }

  /** Draws in the order of an earlier camera, while the worker sorts for this one. */
  #paintQuickly() {
    this.#fitCanvas();
    const maxPixels = (this.#canvas.width * this.#canvas.height) / 2;
    const pixels = Math.min(this.#movingPixels, maxPixels);
    const frame = this.#frame(pixels, MOVING_SLABS);
    if (this.#order !== null) {
      this.#sort(frame.camera, this.#slowFrames < SLOW_FRAMES ? this.#renderer.primitives.finestLoaded : 0);
    }
    Array.from(this.#renderer.draw(frame, "moving"));
    this.#framesInFlight++;
    finished(this.#gl).then((milliseconds) => {
      this.#framesInFlight--;
      if (this.#slowFrames < SLOW_FRAMES) {
        this.#slowFrames = milliseconds > SLOW_MILLISECONDS && pixels <= PREVIEW_PIXELS ? this.#slowFrames + 1 : 0;
      }
      if (milliseconds < QUICK_MILLISECONDS || milliseconds > SLOW_MILLISECONDS) {
        const factor = clamped((QUICK_MILLISECONDS + SLOW_MILLISECONDS) / 2 / milliseconds, 0.3, 1.3);
        this.#movingPixels = Math.max(MIN_MOVING_PIXELS, pixels * factor);
      }
      if (!this.#isStopped) {
        this.#subject.notify("shown");
      }
    });
  }

  /** Hands the GPU the work in short batches, so that it stays responsive and a new movement need not wait. */
  async #paintStill() {
    this.#isStale = false;
    this.#fitCanvas();
    this.#subject.notify("resting");
    const frame = this.#frame(Number.POSITIVE_INFINITY, STILL_SLABS);
    await this.#sorting;
    await this.#sort(frame.camera, this.#renderer.primitives.finestLoaded);
    const start = performance.now();
    const pieces = this.#renderer.draw(frame, "still");
    let batchSize = 4;
    let isDone = false;
    while (!isDone && !this.#isStale) {
      for (let piece = 0; piece < batchSize && !isDone; piece++) {
        isDone = pieces.next().done === true;
      }
      const milliseconds = await finished(this.#gl);
      batchSize = clamped(Math.round((batchSize * SLOW_MILLISECONDS) / (milliseconds + 1)), 1, 2 * batchSize);
    }
    if (isDone) {
      performance.measure("sharp picture", { start });
    }
  }

  /**
   * @param {Camera} camera
   * @param {number} level
   */
  #sort(camera, level) {
    const order = this.#order;
    if (order !== null) {
      this.#order = null;
      const [, , back] = axesOf(camera);
      const forward = along([0, 0, 0], back, -1);
      this.#sorting = this.#helper.ask({ task: "sort", level, eye: camera.position, forward, order }).then((sorted) => {
        this.#order = sorted;
        if (!this.#isStopped) {
          this.#renderer.primitives.setOrder(sorted, level);
        }
      });
    }
    return this.#sorting;
  }

  /** Resizing clears a canvas, so that is left until a frame is about to be drawn. */
  #fitCanvas() {
    const canvas = this.#canvas;
    const { maxPixels, maxSide } = this.#renderer;
    const cssWidth = Math.max(1, canvas.clientWidth);
    const cssHeight = Math.max(1, canvas.clientHeight);
    const limits = [
      MAX_PIXEL_RATIO,
      Math.sqrt(maxPixels / (cssWidth * cssHeight)),
      maxSide / Math.max(cssWidth, cssHeight),
    ];
    const ratio = Math.min(devicePixelRatio, ...limits);
    const width = Math.max(1, Math.round(cssWidth * ratio));
    const height = Math.max(1, Math.round(cssHeight * ratio));
    if (canvas.width !== width || canvas.height !== height) {
      canvas.width = width;
      canvas.height = height;
    }
  }

  /**
   * Returns the present view with about that many pixels, and at most those of the canvas.
   * @param {number} pixels
   * @param {number} slabs
   * @returns {Frame}
   */
  #frame(pixels, slabs) {
    const { width, height } = this.#canvas;
    // Scales are quarter octaves apart, so that the targets are not made anew for each frame.
    const scale = Math.min(1, 2 ** (Math.round(2 * Math.log2(pixels / (width * height))) / 4));
    const aspect = width / height;
    return {
      ...this.#subject.view(aspect),
      aspect,
      width: Math.ceil(width * scale),
      height: Math.ceil(height * scale),
      slabs,
    };
  }
}
