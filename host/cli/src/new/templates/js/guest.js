// The service that wit/service.wit describes.

import { log, service, setting } from "./farcall-guest.js";

export const greeter = service({
  /** @param {string} name */
  greet(name) {
    log.info(`greeting ${name}`);
    return `${setting("GREETING") ?? "Hello"}, ${name}!`;
  },
});
