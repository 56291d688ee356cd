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
 * Interleaves byte planes into records, which are followed by zeros up to `capacity` of them.
 * @param {Uint8Array} planes The first byte of every record, then the second, and so on.
 * @param {number} recordBytes
 * @param {number} capacity
 */
export function recordsFromPlanes(planes, recordBytes, capacity) {
  const count = planes.length / recordBytes;
  const recordWords = recordBytes / 4;
  const records = new Uint32Array(capacity * recordWords);
  // A block of records stays in the cache while each of its words is written in turn.
  const blockSize = 128;
  for (let first = 0; first < count; first += blockSize) {
    const end = Math.min(first + blockSize, count);
    for (let word = 0; word < recordWords; word++) {
      for (let record = first; record < end; record++) {
        const low = 4 * word * count + record;
        const high = low + 2 * count;
        records[record * recordWords + word] =
          planes[low] | (planes[low + count] << 8) | (planes[high] << 16) | (planes[high + count] << 24);
      }
    }
  }
  return records;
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
