// A form that calls any function, made from the service's OpenAPI document.

import { Attempt, isInDoubt } from "./attempt.js";
import { editor } from "./editors.js";
import { HeldObjects } from "./objects.js";
import { make, onSubmit } from "./page.js";
import { toJson } from "./values.js";

/**
 * @typedef {import("./editors.js").Schema} Schema
 * @typedef {{
 *   operationId: string, summary: string, description?: string, parameters: { $ref: string }[],
 *   requestBody: { content: Record<string, { schema: Schema }> },
 * }} Operation
 * @typedef {{
 *   paths: Record<string, { post?: Operation }>,
 *   components: { schemas: Record<string, Schema> },
 *   "x-wit": string,
 * }} Api
 * @typedef {{ path: string, post: Operation }} Callable
 */

const MOST_EARLIER = 5;
/** The form of a function whose one argument is the request's body. */
const BODY = { type: "object", properties: { body: { type: "string" } }, required: ["body"] };

/**
 * @param {Api} api
 * @param {boolean} isKeyed
 * @param {AbortSignal} signal Says when the form has left the page.
 */
export function trial(api, isKeyed, signal) {
  const functions = Object.entries(api.paths).flatMap(([path, { post }]) =>
    post ? [{ path, post }] : [],
  );
  if (functions.length === 0) return make("p", { className: "quiet" }, "It has no functions.");
  return new Trial(functions, api.components.schemas, isKeyed, signal).element;
}

class Trial {
  choice = make("select", { ariaLabel: "Function" });
  key = make("input", { type: "text", placeholder: "key", ariaLabel: "Key" });
  object = make("input", { type: "text", placeholder: "the object's URL", ariaLabel: "Object" });
  signature = make("code", {});
  about = make("p", { className: "quiet" });
  /** @type {import("./editors.js").Editor} */
  fields = { element: make("div", {}), read: () => ({}) };
  button = make("button", { className: "primary" }, "Call");
  notice = make("span", { id: "notice", className: "failed", role: "alert" });
  /** Holds only a call of the function, key and object that are chosen. */
  current = make("div", { id: "outcome" });
  earlier = make("div", { id: "earlier" });
  /** @type {Attempt | null} */
  attempt = null;
  /** @type {Set<Attempt>} Those that are running. */
  attempts = new Set();

  /**
   * @param {Callable[]} functions
   * @param {Record<string, Schema>} schemas
   * @param {boolean} isKeyed
   * @param {AbortSignal} signal
   */
  constructor(functions, schemas, isKeyed, signal) {
    this.functions = functions;
    this.schemas = schemas;
    this.isKeyed = isKeyed;
    // A stream would go on after its form has left the page.
    signal.addEventListener("abort", () => this.attempts.forEach((it) => it.stopReading()));
    this.held = new HeldObjects(signal, (url) => {
      if (this.object.value === url) this.notice.textContent = "The object is gone.";
    });
    this.choice.append(...functions.map(({ post }) => make("option", {}, post.operationId)));
    this.object.setAttribute("list", this.held.list.id);
    const [top, bottom] = [
      [this.choice, this.key, this.object, this.held.list],
      [this.button, this.notice],
    ].map((row) => make("div", { className: "row" }, ...row));
    const parts = [top, this.signature, this.about, this.fields.element, bottom];
    this.element = make("form", {}, ...parts, this.current, this.earlier);

    this.choice.addEventListener("change", () => this.showFunction());
    [this.key, this.object].forEach((it) => it.addEventListener("input", () => this.setAside()));
    ["input", "click"].forEach((type) => this.element.addEventListener(type, () => this.showButton()));
    onSubmit(this.element, () => this.call());
    this.showFunction();
  }

  showFunction() {
    const { path, post } = this.functions[this.choice.selectedIndex];
    const old = this.fields.element;
    this.fields = editor(post.requestBody.content["application/json"]?.schema ?? BODY, this.schemas, "");
    old.replaceWith(this.fields.element);
    this.signature.textContent = post.summary;
    this.about.textContent = post.description ?? "";
    this.object.hidden = !path.startsWith("/object/");
    this.key.hidden = !this.object.hidden || !this.isKeyed;
    this.setAside();
  }

  /** Clears the last call away. If what came of it is not known yet, it stays in a list apart. */
  setAside() {
    this.attempt?.stopReading();
    if (this.attempt?.isRunning || (this.attempt && isInDoubt(this.attempt.call))) {
      this.earlier.prepend(this.attempt.element);
      this.earlier.children[MOST_EARLIER]?.remove();
    }
    this.attempt = null;
    this.current.replaceChildren();
    this.notice.textContent = "";
    this.showButton();
  }

  /** The button is never disabled, since it would lose the focus. */
  showButton() {
    const [call, isRunning] = [this.describeCall(), this.attempt?.isRunning ?? false];
    const again = call.takesKey ? "Repeat safely" : "Call again";
    this.button.textContent = isRunning ? "Calling…" : isInDoubt(call) ? again : "Call";
    this.button.ariaDisabled = `${isRunning}`;
  }

  /** @returns {import("./attempt.js").Call} */
  describeCall() {
    const { path, post } = this.functions[this.choice.selectedIndex];
    const [object, values] = [this.object.value.trim(), this.fields.read() ?? {}];
    const query = this.key.hidden ? "" : `?key=${encodeURIComponent(this.key.value)}`;
    const key = this.key.hidden ? "" : ` for the key ${toJson(this.key.value)}`;
    const on = this.object.hidden ? "" : ` on #${object.slice(-32, -26)}…`;
    const list = Object.values(values).map((value) => toJson(value));
    return {
      label: `${post.operationId}(${list.join(", ")})${key}${on}`,
      path: `.${path.replace("{id}", encodeURIComponent(object))}${query}`,
      body: "application/json" in post.requestBody.content ? toJson(values) : Object.values(values).join(""),
      takesKey: post.parameters.some(({ $ref }) => $ref.endsWith("/idempotency-key")),
    };
  }

  async call() {
    if (this.attempt?.isRunning) return;
    const empty = [this.key, this.object].find((field) => !field.hidden && field.value === "");
    if (empty) {
      const what = empty === this.key ? "a key" : "the URL of an object that a call returned";
      this.notice.textContent = `Give ${what} first.`;
      return empty.focus();
    }
    const attempt = new Attempt(this.describeCall());
    if (this.attempt?.call.label !== attempt.call.label) this.setAside();
    this.attempt = attempt;
    this.current.replaceChildren(attempt.element);
    this.attempts.add(attempt);
    const running = attempt.run().finally(() => this.attempts.delete(attempt));
    this.showButton();
    const returned = this.held.holdAllIn(await running);
    // So that its methods can be tried next.
    if (returned && this.attempt === attempt) this.object.value = returned;
    this.showButton();
  }
}
