// The service that wit/service.wit describes. One instance serves many calls at once.

import { get } from "wasi:config/store@0.2.0-rc.1";
import { log } from "wasi:logging/logging@0.1.0-draft";

export const greeter = {
  /** @param {string} name */
  async greet(name) {
    log("info", "greeter", `greeting ${name}`);
    return `${get("GREETING") ?? "Hello"}, ${name}!`;
  },

  /**
   * Any iterable can be returned as a stream.
   * @param {number} start
   */
  async countdown(start) {
    return (async function* () {
      for (let number = start; number > 0; number--) yield number;
    })();
  },
};
