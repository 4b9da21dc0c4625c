// Puts a table of lines into the bundle, so that errors name your own files. `farcall-guest.js` reads it.

// @ts-expect-error This file runs in Node, and not in the guest.
import { SourceMap } from "node:module";

export default {
  output: { sourcemap: "hidden" },
  plugins: [
    {
      name: "lines",
      /**
       * @param {unknown} _
       * @param {Record<string, any>} files
       */
      generateBundle(_, files) {
        for (const [name, chunk] of Object.entries(files)) {
          if (chunk.type !== "chunk") delete files[name];
          if (!chunk.map) continue;
          const map = new SourceMap(JSON.parse(chunk.map.toString()));
          const lines = chunk.code.split("\n").map((/** @type {string} */ line, /** @type {number} */ at) => {
            const { generatedLine, originalSource, originalLine } = map.findEntry(at, line.length);
            // The bundler's own lines have no entry, so they find that of an earlier line.
            if (generatedLine !== at || !originalSource) return "";
            return `${originalSource.replace(/^(\.\.\/)+/, "")}:${originalLine + 1}`;
          });
          chunk.code = chunk.code.replace('"[/* lines */]"', () => JSON.stringify(JSON.stringify(lines)));
        }
      },
    },
  ],
};
