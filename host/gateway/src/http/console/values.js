// Numbers between the form and JSON, with nothing rounded. Text that is no such number is sent as a
// string, for the host to refuse.

const DECIMAL = /^([-+]?)(?=\.?\d)(\d*)\.?(\d*)(?:e([-+]?\d{1,3}))?$/i;

/**
 * A whole number is read from its digits, since a double cannot hold every 64-bit one.
 * @param {string} text
 */
export function readInteger(text) {
  const [, sign, whole, fraction, exponent = "0"] = text.match(DECIMAL) ?? [];
  if (sign === undefined) return text;
  const [digits, shift] = [BigInt(sign + whole + fraction), Number(exponent) - fraction.length];
  const scale = 10n ** BigInt(Math.abs(shift));
  if (shift < 0 && digits % scale !== 0n) return text;
  const value = shift < 0 ? digits / scale : digits * scale;
  return Number.isSafeInteger(Number(value)) ? Number(value) : `${value}`;
}

/** @param {string} text */
export function readFloat(text) {
  return DECIMAL.test(text) && Number.isFinite(Number(text)) ? Number(text) : text;
}

/**
 * As `JSON.stringify`, which would drop the sign of a zero.
 * @param {unknown} value
 * @param {number} [indent]
 */
export function toJson(value, indent) {
  const mark = randomHex();
  const text = JSON.stringify(value, (_, it) => (Object.is(it, -0) ? mark : it), indent);
  return text.replaceAll(`"${mark}"`, "-0.0");
}

export function randomHex() {
  const words = [...crypto.getRandomValues(new Uint32Array(4))];
  return words.map((word) => word.toString(16).padStart(8, "0")).join("");
}
