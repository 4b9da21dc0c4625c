// A result that is a stream, as text to show.

import { Refusal } from "./host.js";
import { toJson } from "./values.js";

const [LINES, BYTES] = ["application/x-ndjson", "application/octet-stream"];

/** @param {Response} response */
export function isStream(response) {
  return [LINES, BYTES].includes(response.headers.get("content-type") ?? "");
}

/**
 * What has come each time: an item a line, or bytes as text. It throws if the stream fails.
 * @param {Response} response
 * @returns {AsyncGenerator<string>}
 */
export async function* linesOf(response) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let read; (read = await reader?.read()) && !read.done; ) {
    if (response.headers.get("content-type") === BYTES) {
      yield read.value;
      continue;
    }
    const texts = (unfinished + read.value).split("\n");
    unfinished = texts.pop() ?? "";
    const lines = texts.map((text) => JSON.parse(text));
    yield lines.flatMap((line) => ("item" in line ? `${toJson(line.item)}\n` : [])).join("");
    if (lines.at(-1)?.error) throw new Refusal(lines.at(-1).error);
  }
}
