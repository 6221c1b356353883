// Figures as text. An unknown figure is a dash.

const RAISED = Object.fromEntries([..."0123456789-"].map((sign, at) => [sign, "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"[at]]));
const UNITS = [
  ["years", 31557600],
  ["days", 86400],
  ["h", 3600],
  ["min", 60],
];

export function number(value, digits = 5) {
  if (value == null) return "–";
  const size = Math.abs(value);
  const sign = value < 0 ? "−" : "";
  if (size !== 0 && (size < 1e-4 || size >= 1e15)) {
    const [mantissa, power] = size.toExponential(digits - 1).split("e");
    return `${sign}${+mantissa}×10${String(+power).replace(/./g, (digit) => RAISED[digit])}`;
  }
  const whole = size >= 10 ** digits;
  const style = whole ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return sign + size.toLocaleString("en", style);
}

/** Writes figures of about this size with the same decimals, enough to show a `step` between two. */
export function alike(size, step) {
  const magnitude = Math.floor(Math.log10(Math.abs(size)));
  const needed = step ? magnitude - Math.floor(Math.log10(Math.abs(step))) + 1 : 5;
  const digits = Math.min(Math.max(needed, 5), 9);
  if (!(magnitude >= -4 && magnitude < 15)) return (value) => number(value, digits);
  const decimals = Math.max(digits - 1 - magnitude, 0);
  const style = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return (value) => {
    if (value == null) return "–";
    if (Math.abs(value) < 1e-12 * Math.abs(size)) return "0"; // rounding noise
    if (Math.abs(value) < 10 ** (2 - decimals)) return number(value, 3);
    return value.toLocaleString("en", style).replace("-", "−");
  };
}

export const percent = (share) => (share == null ? "–" : `${number(100 * share, 3)}%`);

export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds == null) return "–";
  const [unit, length] = UNITS.find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return seconds < 0.01 ? "under 0.01 s" : `${number(seconds / length, 2)} ${unit}`;
}

export const moment = (text) =>
  new Date(text).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
