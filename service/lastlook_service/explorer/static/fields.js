// Reading a number from a box, and showing which box is wrong.
//
// The boxes are plain text inputs, because a browser's number input drops a decimal comma as it is
// typed, which turns 1,08345 into 108345.

import { $ } from "./dom.js";

const NUMBER = /^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i;
const THOUSANDS_OR_DECIMALS = /^[-+]?[1-9]\d{0,2},\d{3}$/;

/** A wrong value in the box `id`. The message starts with the box's label, then gives `problem`. */
export class InputError extends Error {
  constructor(id, problem) {
    super(`${$(id).labels[0].firstChild.textContent.trim()} ${problem}`);
    this.id = id;
  }
}

const tidy = (text) => text.trim().replace("−", "-");

/** The number in `text`, or NaN if there is none or it could be read in two ways. */
export function parseNumber(text) {
  const isClear = NUMBER.test(tidy(text)) && !THOUSANDS_OR_DECIMALS.test(tidy(text));
  return isClear ? Number(tidy(text).replace(",", ".")) : NaN;
}

/** The number in a box. If it fails `isAllowed`, the error says that it must be `allowed`. */
export function readNumber(id, allowed = "", isAllowed = () => true) {
  const text = tidy($(id).value);
  if (THOUSANDS_OR_DECIMALS.test(text)) {
    const readings = `${text.replace(",", ".")} or ${text.replace(",", "")}`;
    throw new InputError(id, `could mean ${readings}. Type one of those.`);
  }
  const number = parseNumber(text);
  if (!Number.isFinite(number)) {
    const hint = text && ", with no letters and no thousands separators";
    throw new InputError(id, `needs a number${hint}.`);
  }
  if (!isAllowed(number)) throw new InputError(id, `must be ${allowed}.`);
  return number;
}

export const readPositive = (id) => readNumber(id, "above zero", (number) => number > 0);

export const readZeroOrMore = (id) => readNumber(id, "zero or more", (number) => number >= 0);

/** Restate the server's refusal of a key under the label of its box, which `idOf(error)` names. */
export function asInputError(error, idOf) {
  const id = error.status === 422 && error.field && idOf(error);
  if (!(id && $(id))) return error;
  const problem = error.message.replace(/^.*?: /, "");
  return new InputError(id, problem.replace(/^(?=[-\d])(\S+) /, "of $1 "));
}

/** Mark the box that `error` is about, linking it to the element that shows the message. */
export function markField(error, messageId) {
  for (const box of document.querySelectorAll(`[aria-errormessage="${messageId}"]`)) {
    box.ariaInvalid = null;
    box.removeAttribute("aria-errormessage");
  }
  if (!(error instanceof InputError)) return;
  $(error.id).ariaInvalid = true;
  $(error.id).setAttribute("aria-errormessage", messageId);
}
