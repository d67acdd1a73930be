// Numbers as a desk reads them.

const withMinus = (text) => text.replace(/^-/, Number(text) === 0 ? "" : "−");

export const fixed = (value, decimals = 3) => withMinus(value.toFixed(decimals));

const PLAIN = new Intl.NumberFormat("en", { maximumSignificantDigits: 12, useGrouping: false });

/** Without an exponent, trailing zeros, or rounding noise such as 0.30000000000000004. */
export const plain = (value) => withMinus(PLAIN.format(value));

/** A position in millions, to two digits of the usual `size` and of itself, down to one unit. */
export function position(value, size = 1) {
  const finest = Math.min(size, Number(Math.abs(value).toFixed(6)) || size);
  const text = fixed(value, Math.min(Math.max(1 - Math.floor(Math.log10(finest)), 2), 6));
  return `${Number(text) > 0 ? "+" : ""}${text}\u00a0M`;
}

/** The time of day in UTC, as in the journal, with the date unless that is the date `now`. */
export function clock(time, now) {
  const [date, rest] = new Date(time).toISOString().split("T");
  return (new Date(now).toISOString().startsWith(date) ? "" : `${date} `) + rest.slice(0, 8);
}

export const significant = (value) => plain(Number(value.toPrecision(3)));

export const percent = (share) => `${fixed(100 * share, 2)}%`;

export const bp = (value) => `${fixed(value)}\u00a0bp`;

export const millions = (value) => `${plain(value)}\u00a0M`;

/** With as many decimals as the tick has, which is at most ten. */
export function price(value, tick, extraDecimals = 0) {
  const decimals = tick.toFixed(10).split(".")[1].replace(/0+$/, "").length;
  return value.toFixed(decimals + extraDecimals);
}

/** The least of 1, 2, 5, 10, 20… times a power of ten that is at least `value`. */
export function roundStep(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return Number((power * [1, 2, 5, 10].find((step) => step * power >= value)).toPrecision(1));
}
