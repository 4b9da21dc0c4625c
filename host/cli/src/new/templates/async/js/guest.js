// The service that wit/service.wit describes. One instance serves many calls at once.

import { log, service, setting } from "./farcall-guest.js";

export const greeter = service({
  /** @param {string} name */
  async greet(name) {
    log.info(`greeting ${name}`);
    return `${setting("GREETING") ?? "Hello"}, ${name}!`;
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
});
