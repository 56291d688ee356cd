// Undoing the packing of web/page.py.

import { DAMAGED, Failure } from "../failure.js";

/**
 * Decodes gzip in base64.
 * @param {string} text
 */
export async function inflated(text) {
  const gzip = new DecompressionStream("gzip");
  try {
    const writer = gzip.writable.getWriter();
    const [buffer] = await Promise.all([
      new Response(gzip.readable).arrayBuffer(),
      writer.write(bytesFromBase64(text)),
      writer.close(),
    ]);
    return new Uint8Array(buffer);
  } catch {
    throw new Failure(DAMAGED);
  }
}

/**
 * @param {string} text
 * @returns {Uint8Array<ArrayBuffer>}
 */
export function bytesFromBase64(text) {
  if ("fromBase64" in Uint8Array && typeof Uint8Array.fromBase64 === "function") {
    return Uint8Array.fromBase64(text);
  }
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let index = 0; index < bytes.length; index++) {
    bytes[index] = characters.charCodeAt(index);
  }
  return bytes;
}
