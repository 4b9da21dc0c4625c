// Making elements and wording figures. All text goes into the page as text nodes, never as markup.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * An `input`, or a `textarea` or `select`, which are read in the same way.
 * @param {string} id
 */
export function inputById(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, `${value}`));
  element.append(...children);
  return element;
}

/**
 * A link to another view of this page.
 * @param {Record<string, string>} place
 * @param {string} text
 */
export function link(place, text) {
  return make("a", { href: `#${new URLSearchParams(place)}` }, text);
}

/**
 * One part of the place that the URL's fragment names.
 * @param {"page" | "service" | "group"} part
 */
export function chosen(part) {
  return new URLSearchParams(location.hash.slice(1)).get(part);
}

/**
 * Runs `action` when `form` is submitted, but once for a double click or a key that is held down.
 * @param {HTMLElement} form
 * @param {() => void} action
 */
export function onSubmit(form, action) {
  form.addEventListener("click", (event) => {
    const isSubmit = event.target instanceof HTMLButtonElement && event.target.type === "submit";
    if (isSubmit && event.detail > 1) event.preventDefault();
  });
  form.addEventListener("keydown", (event) => {
    const isTyping = event.target instanceof HTMLTextAreaElement;
    if (event.key === "Enter" && event.repeat && !isTyping) event.preventDefault();
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

/**
 * Fills `element` unless it would read the same, so that a selection in it survives a refresh.
 * @param {HTMLElement} element
 * @param {(Node | string)[]} children
 */
export function fill(element, ...children) {
  const fresh = make("div", {}, ...children);
  if (fresh.textContent !== element.textContent) element.replaceChildren(...fresh.childNodes);
}

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export function pause(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

/** @param {number} bytes */
export function size(bytes) {
  return scaled(bytes, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
}

/** @param {number} microseconds */
export function duration(microseconds) {
  return scaled(microseconds, 1000, [" µs", " ms", " s"]);
}

/** @param {number} count */
export function amount(count) {
  return scaled(count, 1000, ["", "k", "M", "G", "T"]);
}

/** @param {number} perSecond */
export function rate(perSecond) {
  return scaled(perSecond, 1000, ["/s", "k/s", "M/s"]);
}

/** @param {number} time Milliseconds since 1970. */
export function moment(time) {
  const date = new Date(time);
  const clock = date.toLocaleTimeString([], { hourCycle: "h23" });
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? clock : `${date.toLocaleDateString()} ${clock}`;
}

/**
 * @param {number} value
 * @param {number} step
 * @param {string[]} units
 * @returns {string}
 */
function scaled(value, step, [unit, ...larger]) {
  if (value >= step && larger.length > 0) return scaled(value / step, step, larger);
  return `${Number(value.toFixed(value < 10 ? 1 : 0))}${unit}`;
}
