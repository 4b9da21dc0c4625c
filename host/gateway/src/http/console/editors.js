// An editor for each kind of JSON Schema that the host writes. The host checks the values, and names
// the place of a wrong one.

import { make } from "./page.js";
import { readFloat, readInteger } from "./values.js";

/**
 * @typedef {{
 *   $ref?: string, type?: string, title?: string, description?: string, const?: string,
 *   enum?: string[], anyOf?: Schema[], oneOf?: Schema[], properties?: Record<string, Schema>,
 *   items?: Schema, prefixItems?: Schema[], uniqueItems?: boolean, contentEncoding?: string,
 *   maxLength?: number,
 * }} Schema
 * @typedef {{ element: HTMLElement, read: () => unknown }} Editor
 * @typedef {(schema: Schema, name: string) => Editor} Inner
 */

/** A form has about this many editors. What is left of a larger value is typed as JSON. */
const MOST_EDITORS = 2000;

/**
 * @param {Schema} schema
 * @param {Record<string, Schema>} named What a `$ref` may stand for.
 * @param {string} name The value's place, such as `order.price`.
 * @param {{ editors: number }} room How many more editors the form may have.
 * @returns {Editor}
 */
export function editor(schema, named, name, room = { editors: MOST_EDITORS }) {
  /** @type {Inner} */
  const inner = (schema, name) => editor(schema, named, name, room);
  if (schema.$ref) return inner(named[schema.$ref.slice(schema.$ref.lastIndexOf("/") + 1)], name);
  const members = schema.prefixItems ?? Object.values(schema.properties ?? {});
  if (members.length > room.editors) return json(name);
  room.editors -= members.length;
  if (schema.anyOf?.[1].type === "null") return option(schema.anyOf[0], name, inner);
  const { type } = schema.anyOf?.[0] ?? schema;
  if (type === "integer") return number(name, readInteger);
  if (type === "number") return number(name, readFloat);
  if (schema.oneOf) return variant(schema.oneOf, name, inner);
  if (schema.properties)
    return record(Object.entries(schema.properties), name, inner, Object.fromEntries);
  if (schema.prefixItems) {
    return record(Object.entries(schema.prefixItems), name, inner, (members) =>
      members.map(([, it]) => it),
    );
  }
  if (schema.items)
    return schema.uniqueItems
      ? flags(schema.items.enum ?? [], name)
      : list(schema.items, name, inner);
  if (schema.type === "boolean") return checkbox(name);
  if (schema.enum) return choice(schema.enum, name);
  if (schema.contentEncoding) return bytes(name);
  const placeholder = schema.maxLength === 1 ? "one character" : "";
  const element = make("textarea", { ariaLabel: name, rows: 1, placeholder });
  return { element, read: () => element.value };
}

/**
 * @param {string} name
 * @returns {Editor}
 */
function bytes(name) {
  const placeholder = "base64, or [1, 2, 3]";
  const element = make("textarea", { ariaLabel: name, rows: 1, placeholder });
  const read = () => {
    const items = element.value.trim().match(/^\[([^]*?),?\s*\]$/)?.[1];
    if (items === undefined) return element.value.replace(/\s/g, "");
    return items.trim() === "" ? [] : items.split(",").map((item) => readInteger(item.trim()));
  };
  return { element, read };
}

/**
 * Text that is not JSON is sent as a string, for the host to refuse.
 * @param {string} name
 * @returns {Editor}
 */
function json(name) {
  const element = make("textarea", { ariaLabel: name, rows: 1, placeholder: "JSON" });
  const read = () => {
    try {
      return JSON.parse(element.value);
    } catch {
      return element.value;
    }
  };
  return { element, read };
}

/**
 * @param {string[]} names
 * @param {string} name
 */
function choice(names, name) {
  const element = make("select", { ariaLabel: name }, ...names.map((it) => make("option", {}, it)));
  return { element, read: () => element.value };
}

/**
 * @param {string} name
 * @param {(text: string) => unknown} parse
 * @returns {Editor}
 */
function number(name, parse) {
  const element = make("input", { type: "text", ariaLabel: name, placeholder: "0" });
  return { element, read: () => parse(element.value.trim() || "0") };
}

/** @param {string} name */
function checkbox(name) {
  const element = make("input", { type: "checkbox", ariaLabel: name });
  return { element, read: () => element.checked };
}

/**
 * @param {string[]} names
 * @param {string} name
 * @returns {Editor}
 */
function flags(names, name) {
  const boxes = names.map((flag) => checkbox(`${name}.${flag}`));
  const labels = boxes.map((box, at) => make("label", {}, box.element, names[at]));
  return {
    element: make("div", { className: "row flags" }, ...labels),
    read: () => names.filter((_, at) => boxes[at].read()),
  };
}

/**
 * @param {Schema} some
 * @param {string} name
 * @param {Inner} inner
 * @returns {Editor}
 */
function option(some, name, inner) {
  const [given, value] = [checkbox(`${name} is given`), inner(some, name)];
  const show = () => (value.element.hidden = !given.read());
  given.element.addEventListener("change", show);
  show();
  const element = make("div", { className: "row" }, given.element, value.element);
  return { element, read: () => (given.read() ? value.read() : null) };
}

/**
 * @param {[string, Schema][]} fields
 * @param {string} name
 * @param {Inner} inner
 * @param {(values: [string, unknown][]) => unknown} gather
 * @returns {Editor}
 */
function record(fields, name, inner, gather) {
  const element = make("div", { className: "fields" });
  const editors = fields.map(([field, schema]) => {
    const value = inner(schema, name ? `${name}.${field}` : field);
    element.append(
      make("span", { title: schema.description ?? "" }, field),
      make("div", {}, value.element),
    );
    return value;
  });
  return { element, read: () => gather(fields.map(([field], at) => [field, editors[at].read()])) };
}

/**
 * @param {Schema[]} cases
 * @param {string} name
 * @param {Inner} inner
 * @returns {Editor}
 */
function variant(cases, name, inner) {
  const names = cases.map((it) => it.title ?? "");
  const { element: select } = choice(names, name);
  const place = make("div", { className: "row" });
  /** @type {Editor | null} */
  let payload = null;
  const show = () => {
    const [schema] = Object.values(cases[select.selectedIndex].properties ?? {});
    payload = schema && schema.type !== "null" ? inner(schema, `${name}.${select.value}`) : null;
    place.replaceChildren(payload?.element ?? "");
  };
  select.addEventListener("change", show);
  show();
  const element = make("div", { className: "row" }, select, place);
  return { element, read: () => (payload ? { [select.value]: payload.read() } : select.value) };
}

/**
 * @param {Schema} schema
 * @param {string} name
 * @param {Inner} inner
 * @returns {Editor}
 */
function list(schema, name, inner) {
  /** @type {Set<Editor>} */
  const items = new Set();
  const add = make("button", { type: "button", ariaLabel: `add to ${name}` }, "Add");
  add.addEventListener("click", () => {
    const item = inner(schema, `${name}[]`);
    const remove = make("button", { type: "button", ariaLabel: `remove from ${name}` }, "×");
    const row = make("div", { className: "row" }, item.element, remove);
    remove.addEventListener("click", () => items.delete(item) && row.remove());
    items.add(item);
    add.before(row);
  });
  return {
    element: make("div", { className: "stack" }, add),
    read: () => [...items].map((item) => item.read()),
  };
}
