// JavaScript's values to and from the wire, in the forms that jco gives them.

import { inspect, types } from "node:util";

/**
 * @typedef {import("./bytes.js").Reader} Reader
 * @typedef {import("./bytes.js").Writer} Writer
 * @typedef {{ kind: string, name: string, parts: [string, any][] }} Type
 * @typedef {{ write: (out: Writer, value: any) => void, read: (from: Reader) => any }} Codec
 * @typedef {(type: Type, inner: (type: Type) => Codec) => Codec} Maker
 */

/** A value that does not fit its type. Each level that it is thrown through adds to its place. */
export class Misfit extends Error {
  place = "";
}

/**
 * @param {Type} type
 * @param {unknown} value
 * @returns {never}
 */
export function misfit({ name }, value, more = "") {
  const shown = inspect(value, { depth: 0, breakLength: Infinity, maxArrayLength: 5 }).slice(0, 200);
  throw new Misfit(`expected ${name}, found ${shown}${more}`);
}

/**
 * @param {Codec} codec
 * @param {Writer} out
 * @param {unknown} value
 * @param {string | number} step A field's name, or an index.
 */
export function writeAt(codec, out, value, step) {
  try {
    codec.write(out, value);
  } catch (thrown) {
    if (thrown instanceof Misfit) thrown.place = (typeof step === "number" ? `[${step}]` : `.${step}`) + thrown.place;
    throw thrown;
  }
}

/**
 * What is not set needs no parameter or field, so that a caller can be newer than its service.
 * @param {unknown} value
 */
export function isSet(value) {
  return value !== undefined && value !== null;
}

/** @param {string} label */
export function camel(label) {
  const words = label.toLowerCase().match(/[a-z0-9]+/g) ?? [];
  return words.map((word, at) => (at === 0 ? word : word[0].toUpperCase() + word.slice(1))).join("");
}

/**
 * @param {Type} type
 * @param {Record<string, Maker>} handles What makes the codecs of objects, streams and futures.
 * @returns {Codec}
 */
export function codecOf(type, handles) {
  return (handles[type.kind] ?? MAKERS[type.kind])(type, (inner) => codecOf(inner, handles));
}

/** @type {Record<string, Maker>} */
const MAKERS = {
  scalar,
  list(type, inner) {
    const [element, isBytes] = [inner(type.parts[0][1]), type.parts[0][1].name === "u8"];
    return {
      write(out, value) {
        if (isBytes && types.isUint8Array(value)) return out.counted(value);
        if (!Array.isArray(value) && !types.isTypedArray(value)) misfit(type, value);
        out.unsigned(value.length);
        for (let at = 0; at < value.length; at++) writeAt(element, out, value[at], at);
      },
      read(from) {
        const count = from.count();
        if (isBytes) return new Uint8Array(from.buffer.subarray(from.take(count), from.at));
        const items = [];
        while (items.length < count) items.push(element.read(from));
        return items;
      },
    };
  },
  tuple(type, inner) {
    const members = type.parts.map(([, member]) => inner(member));
    return {
      write(out, value) {
        if (!Array.isArray(value) || value.length !== members.length) misfit(type, value);
        members.forEach((member, at) => writeAt(member, out, value[at], at));
      },
      read: (from) => members.map((member) => member.read(from)),
    };
  },
  record(type, inner) {
    const [names, fields] = [type.parts.map(([label]) => camel(label)), type.parts.map(([, it]) => inner(it))];
    return {
      write(out, value) {
        checkKeys(type, value, names, "field");
        fields.forEach((field, at) => writeAt(field, out, own(value, names[at]), names[at]));
      },
      read(from) {
        /** @type {Record<string, unknown>} */
        const record = {};
        for (let at = 0; at < names.length; at++) record[names[at]] = fields[at].read(from);
        return record;
      },
    };
  },
  option(type, inner) {
    if (type.parts[1][1].kind === "option") {
      const { write, read } = tagged(type, inner);
      return { read, write: (out, value) => write(out, value ?? { tag: "none" }) };
    }
    const some = inner(type.parts[1][1]);
    return {
      write(out, value) {
        const isSome = isSet(value);
        out.byte(Number(isSome));
        if (isSome) some.write(out, value);
      },
      read: (from) => (from.unsigned(2) ? some.read(from) : undefined),
    };
  },
  result: tagged,
  variant: tagged,
  enum(type) {
    return {
      write: (out, value) => out.unsigned(caseOf(type, value, value)),
      read: (from) => type.parts[from.unsigned(type.parts.length)][0],
    };
  },
  flags(type) {
    const names = type.parts.map(([label]) => camel(label));
    const bytes = Array.from({ length: Math.ceil(names.length / 8) }, (_, at) => names.slice(8 * at, 8 * at + 8));
    return {
      write(out, value) {
        checkKeys(type, value, names, "flag");
        for (const eight of bytes) out.byte(eight.reduce((bits, name, at) => (own(value, name) ? bits | (1 << at) : bits), 0));
      },
      read: (from) =>
        Object.fromEntries(
          bytes.flatMap((eight) => {
            const bits = from.byte();
            return eight.map((name, at) => [name, Boolean((bits >> at) & 1)]);
          }),
        ),
    };
  },
};

/** @type {Maker} */
function tagged(type, inner) {
  const payloads = type.parts.map(([, payload]) => payload && inner(payload));
  return {
    write(out, value) {
      const at = caseOf(type, value?.tag, value);
      out.unsigned(at);
      if (payloads[at]) writeAt(payloads[at], out, value.val, "val");
    },
    read(from) {
      const at = from.unsigned(payloads.length);
      return payloads[at] ? { tag: type.parts[at][0], val: payloads[at].read(from) } : { tag: type.parts[at][0] };
    },
  };
}

/**
 * @param {Type} type
 * @param {unknown} name
 * @param {unknown} value
 */
function caseOf(type, name, value) {
  const at = type.parts.findIndex(([label]) => label === name);
  const what = type.kind === "enum" ? "cases" : "tags";
  return at >= 0 ? at : misfit(type, value, `; its ${what} are ${type.parts.slice(0, 20).map(([label]) => label).join(", ")}`);
}

/**
 * A field that is named like one of `Object`'s own, such as `toString`, may still be left out.
 * @param {any} value
 * @param {string} name
 */
function own(value, name) {
  return typeof value[name] === "function" && name in Object.prototype ? undefined : value[name];
}

/**
 * A plain object's other keys are taken for slips. An instance of a class may have more.
 * @param {Type} type
 * @param {unknown} value
 * @param {string[]} names
 * @param {string} what
 */
function checkKeys(type, value, names, what) {
  if (typeof value !== "object" || value === null || Array.isArray(value)) misfit(type, value);
  if (Object.getPrototypeOf(value) !== Object.prototype) return;
  for (const [key, given] of Object.entries(value))
    if (isSet(given) && !names.includes(key)) throw new Misfit(`there is no ${what} \`${key}\`; there are ${names.slice(0, 20).join(", ")}`);
}

/**
 * @param {Type} type
 * @returns {Codec}
 */
function scalar(type) {
  switch (type.name) {
    case "bool":
      return {
        write: (out, value) => (typeof value === "boolean" ? out.byte(Number(value)) : misfit(type, value)),
        read: (from) => from.unsigned(2) === 1,
      };
    case "string":
      return {
        write: (out, value) => (typeof value === "string" ? out.counted(value) : misfit(type, value)),
        read: (from) => from.text(from.count()),
      };
    case "char":
      return {
        write: (out, value) => (typeof value === "string" && /^\P{Cs}$/u.test(value) ? out.raw(value) : misfit(type, value)),
        read: (from) => from.text(Math.max(1, Math.clz32(~(from.buffer[from.at] << 24)))),
      };
    case "f32":
    case "f64": {
      const size = type.name === "f32" ? 4 : 8;
      return {
        write: (out, value) => (typeof value === "number" ? out.float(value, size) : misfit(type, value)),
        read: (from) => from.buffer[size === 4 ? "readFloatLE" : "readDoubleLE"](from.take(size)),
      };
    }
    default:
      return integer(type, type.name[0] === "s", Number(type.name.slice(1)));
  }
}

/**
 * @param {Type} type
 * @param {boolean} isSigned
 * @param {number} bits
 * @returns {Codec}
 */
function integer(type, isSigned, bits) {
  const [least, most] = isSigned ? [-(1n << BigInt(bits - 1)), (1n << BigInt(bits - 1)) - 1n] : [0n, (1n << BigInt(bits)) - 1n];
  return {
    write(out, value) {
      const fits = (typeof value === "bigint" || Number.isSafeInteger(value)) && value >= least && value <= most;
      if (!fits) misfit(type, value, `; it is a whole number from ${least} to ${most}${bits > 53 ? ", and past 2^53 a bigint" : ""}`);
      if (bits === 8) out.byte(Number(value) & 255);
      else if (isSigned) out.signed(BigInt(value));
      else if (typeof value === "number") out.unsigned(value);
      else out.big(value);
    },
    read(from) {
      if (bits === 8) return isSigned ? (from.byte() << 24) >> 24 : from.byte();
      if (bits === 64) return from.big(isSigned);
      return isSigned ? Number(from.big(true)) : from.unsigned(2 ** bits);
    },
  };
}
