// The scene on the canvas: loading it, what is shown of it, and coming back from a lost context.

import { Failure } from "./failure.js";
import { Painter } from "./painter.js";
import { contextOf } from "./render/context.js";
import { Renderer } from "./render/renderer.js";
import { rangesOf } from "./scene/chunks.js";
import { Helper } from "./scene/helper.js";
import { setState, showFailure, showProgress } from "./ui/status.js";
import { fragmentFor, hasControls, isFree, readAddress } from "./view/address.js";
import { facing, inFrameOf, moved } from "./view/camera.js";
import { Navigation } from "./view/navigation.js";

/** @import { Display } from "./render/renderer.js" */
/** @import { Contents } from "./scene/contents.js" */
/** @import { Camera } from "./view/camera.js" */
/** @import { Vector } from "./view/vectors.js" */

const LOST = "The browser took the graphics card away from this page. Waiting for it to come back, or reload the page.";
// The worker always has this many chunks to get on with.
const CHUNKS_AHEAD = 3;

/**
 * What takes the place of moving the camera. Each method gets CSS pixels, and `press` says whether it takes the drag.
 * @typedef {object} Tool
 * @property {(x: number, y: number) => void} [tap]
 * @property {(x: number, y: number) => boolean} [press]
 * @property {(x: number, y: number) => void} [drag]
 * @property {(isCancelled: boolean) => void} [release]
 */

/**
 * Dispatches "change" when the view changes, "ready" when its final picture has been drawn, "scene" when the editor
 * has changed the scene, and "tool" when another tool is taken up.
 */
export class Viewer extends EventTarget {
  #gl;
  #helper = new Helper();
  /** @type {Renderer | null} */
  #renderer = null;
  /** @type {Painter | null} */
  #painter = null;
  /** Work that was begun with an earlier context knows by this that it is void. */
  #contextsLost = 0;
  #knownHash = "";
  #contents;
  /** @type {Tool | null} */
  #tool = null;
  /** A bit for each primitive that is tinted. @type {Uint8Array | null} */
  #selection = null;
  /** The view that the address chose, to which a reset returns. @type {Camera | number} */
  home = 0;
  /** @type {Display} */
  display = { show: "colour", latent: 0, size: 1 };

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Contents} contents
   */
  constructor(canvas, contents) {
    super();
    this.canvas = canvas;
    this.#contents = contents;
    this.description = contents.description;
    this.#gl = contextOf(canvas);
    this.navigation = new Navigation(this.description, () => this.#invalidate());
    this.#followAddress();
    this.#watchSize();
    addEventListener("hashchange", () => this.#followAddress());
    canvas.addEventListener("webglcontextlost", (event) => {
      // Without this, the browser never restores the context.
      event.preventDefault();
      this.#contextsLost++;
      this.#stop(new Failure(LOST));
    });
    canvas.addEventListener("webglcontextrestored", () => this.run());
  }

  /** The fragment of an address that shows this view. */
  get fragment() {
    const { startCamera, camera } = this.navigation;
    return fragmentFor({ camera: startCamera ?? camera, display: this.display });
  }

  get tool() {
    return this.#tool;
  }

  set tool(tool) {
    this.#tool = tool;
    this.canvas.classList.toggle("aiming", tool !== null);
    this.dispatchEvent(new Event("tool"));
  }

  /** The camera's focal length in CSS pixels. */
  get focalPixels() {
    return this.navigation.camera.focal * Math.sqrt(this.canvas.clientWidth * this.canvas.clientHeight);
  }

  /** Loads the scene, and draws it until the context is lost. */
  async run() {
    setState("loading");
    await this.#load(async () => new Renderer(this.#gl, this.description, await this.#contents.weights()));
  }

  /**
   * Shows an edited scene, which has the same decoder. It resolves once the scene is loaded.
   * @param {Contents} contents
   */
  async replace(contents) {
    const renderer = this.#renderer;
    this.#painter?.stop();
    this.#painter = null;
    this.#contents = contents;
    Object.assign(this.description, contents.description);
    this.navigation.refresh();
    this.home = this.description.opening;
    this.dispatchEvent(new Event("scene"));
    if (renderer !== null) {
      renderer.primitives.allocate(this.description);
      this.#invalidate();
      await this.#load(async () => renderer);
    }
  }

  /** @param {Uint8Array | null} bits */
  highlight(bits) {
    this.#selection = bits;
    if (this.#renderer !== null) {
      this.#renderer.primitives.selection = bits;
    }
    this.#invalidate();
  }

  /** @param {() => Promise<Renderer>} getRenderer */
  async #load(getRenderer) {
    const contextsLost = this.#contextsLost;
    const isVoid = () => contextsLost !== this.#contextsLost || this.#gl.isContextLost();
    /** @param {unknown} error */
    const fail = (error) => isVoid() || this.#stop(error);
    try {
      const renderer = await getRenderer();
      for (const level of this.description.levels.keys()) {
        await this.#loadLevel(renderer, level, isVoid);
        if (isVoid()) {
          return;
        }
        renderer.primitives.finestLoaded = level;
        if (level === 0) {
          this.#startPainting(renderer).catch(fail);
        } else {
          this.#painter?.invalidate();
        }
      }
      performance.mark("loaded");
    } catch (error) {
      fail(error);
    }
  }

  /** @param {Renderer} renderer */
  #startPainting(renderer) {
    this.#renderer = renderer;
    renderer.primitives.selection = this.#selection;
    this.#painter = new Painter(this.#gl, this.canvas, renderer, this.#helper, {
      advance: (seconds) => this.#advance(seconds),
      view: (aspect) => ({ camera: this.#camera(aspect), display: this.display }),
      notify: (stage) => this.#onStage(stage),
    });
    return this.#painter.run(hasControls());
  }

  /** @param {Partial<Display>} changes */
  changeDisplay(changes) {
    this.display = { ...this.display, ...changes };
    this.#invalidate();
  }

  /**
   * Turns to what lies under a point, and makes it the pivot.
   * @param {number} x CSS pixels from the canvas's left edge.
   * @param {number} y
   */
  focusOn(x, y) {
    const aimed = this.#aimedAt(this.rayAt(x, y));
    if (aimed !== null) {
      this.navigation.flyTo(aimed);
    }
  }

  /** @param {Vector} place */
  turnTo(place) {
    const ray = inFrameOf(this.navigation.camera, place);
    const aimed = facing(this.navigation.camera, this.description.up, ray);
    this.navigation.flyTo({ ...aimed, distance: Math.hypot(...ray) });
  }

  /**
   * Returns the place on the surface under a point of the canvas, or null if the scene is empty there.
   * @param {number} x
   * @param {number} y
   */
  placeAt(x, y) {
    const aimed = this.#aimedAt(this.rayAt(x, y));
    return aimed && moved(aimed, [0, 0, -aimed.distance]).position;
  }

  /**
   * Returns the direction through a point of the canvas, in the camera's frame, with a depth of 1.
   * @param {number} x
   * @param {number} y
   * @returns {Vector}
   */
  rayAt(x, y) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    return [(x - width / 2) / this.focalPixels, (height / 2 - y) / this.focalPixels, -1];
  }

  /**
   * Returns where on the canvas a place shows, or null if it is behind the camera.
   * @param {Vector} place
   */
  project(place) {
    const [x, y, z] = inFrameOf(this.navigation.camera, place);
    const zoom = this.focalPixels / -z;
    return z < 0 ? { x: this.canvas.clientWidth / 2 + zoom * x, y: this.canvas.clientHeight / 2 - zoom * y } : null;
  }

  /**
   * Tells whether a surface lies well in front of a place.
   * @param {Vector} place
   */
  hides(place) {
    const ray = inFrameOf(this.navigation.camera, place);
    return (this.#aimedAt(ray)?.distance ?? Number.POSITIVE_INFINITY) < 0.93 * Math.hypot(...ray);
  }

  /**
   * Returns the camera turned along a ray, with its pivot on the surface that this meets.
   * @param {Vector} ray
   */
  #aimedAt(ray) {
    const aimed = facing(this.navigation.camera, this.description.up, ray);
    const distance = this.#painter && this.#renderer?.distanceAhead(aimed);
    return distance ? { ...aimed, distance } : null;
  }

  /**
   * @param {Renderer} renderer
   * @param {number} level
   * @param {() => boolean} isVoid
   */
  async #loadLevel({ primitives }, level, isVoid) {
    // The worker has no use for the walls and cameras, which would be copied for each chunk.
    const { bounds, cameras, ...model } = this.description;
    const { first, count } = rangesOf(model)[level];
    const chunks = Math.ceil(count / model.chunkSize);
    let begun = 0;
    let loaded = 0;
    const loadInTurn = async () => {
      while (begun < chunks) {
        const index = first / model.chunkSize + begun++;
        const text = await this.#contents.chunkText(index);
        const records = await this.#helper.ask({ task: "unpack", model, index, text });
        if (isVoid()) {
          return;
        }
        primitives.setChunk(index, records);
        showProgress(++loaded / chunks);
      }
    };
    await Promise.all(Array.from({ length: CHUNKS_AHEAD }, loadInTurn));
  }

  /** @param {number} seconds */
  #advance(seconds) {
    if (!this.navigation.isMoving) {
      return false;
    }
    this.navigation.advance(seconds);
    this.dispatchEvent(new Event("change"));
    return true;
  }

  /**
   * An embedded page shows a start camera with that camera's own vertical field of view.
   * @param {number} aspect
   */
  #camera(aspect) {
    const { navigation } = this;
    navigation.aspect = aspect;
    if (navigation.startCamera !== null) {
      const { verticalFocal } = this.description.cameras[navigation.startCamera];
      const { focal } = navigation.framed(navigation.startCamera);
      const isOwn = verticalFocal !== undefined && !hasControls();
      navigation.camera = { ...navigation.camera, focal: isOwn ? verticalFocal / Math.sqrt(aspect) : focal };
    }
    return navigation.camera;
  }

  /** @param {"shown" | "resting" | "ready"} stage */
  #onStage(stage) {
    if (stage === "resting") {
      this.#writeAddress();
    } else if (stage === "ready") {
      setState("ready");
      this.dispatchEvent(new Event("ready"));
    } else if (document.body.dataset.state === "loading") {
      setState("drawing");
    }
  }

  #invalidate() {
    if (document.body.dataset.state === "ready") {
      setState("drawing");
    }
    this.#painter?.invalidate();
    this.dispatchEvent(new Event("change"));
  }

  /** @param {unknown} error */
  #stop(error) {
    this.#painter?.stop();
    this.#painter = null;
    this.#renderer = null;
    showFailure(error);
  }

  #followAddress() {
    this.#knownHash = location.hash;
    const { camera, display } = readAddress(this.description);
    this.display = display;
    this.home = camera;
    this.navigation.isFree ||= isFree();
    this.navigation.jumpTo(camera);
  }

  /** An address that already means this view is left as it is, and so is one whose change has yet to be followed. */
  #writeAddress() {
    if (location.hash === this.#knownHash && this.fragment !== fragmentFor(readAddress(this.description))) {
      try {
        history.replaceState(null, "", this.fragment);
        this.#knownHash = location.hash;
      } catch {
        // A sandboxed frame may not change its address, and has no address bar to show it in.
      }
    }
  }

  #watchSize() {
    let size = "";
    const check = () => {
      const before = size;
      size = `${this.canvas.clientWidth} ${this.canvas.clientHeight} ${devicePixelRatio}`;
      if (size !== before) {
        this.#invalidate();
      }
    };
    check();
    addEventListener("resize", check);
  }
}
