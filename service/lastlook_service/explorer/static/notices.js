// What both views do about a failure: say what went wrong, or ask for a token.

import { ApiError } from "./api.js";
import { $ } from "./dom.js";
import { InputError, markField } from "./fields.js";

export const connection = {
  isStale: true, // a call has failed, so the view must be drawn again once the server answers
  awaitsToken: false, // the user has been asked for a token, and has not yet given one
};

export function showProblem(text, error) {
  if ($("problem").textContent !== text) $("problem").textContent = text; // or it is read out again
  markField(error, "problem");
}

export function showFailure(error) {
  if (error.status === 401) return askForToken($("token").value && "The server refused that token.");
  showProblem(error.message, error);
  if (error instanceof ApiError) connection.isStale ||= error.status !== 422;
  else if (!(error instanceof InputError)) reportError(error);
}

export function askForToken(problem) {
  if (connection.awaitsToken) return; // the user may be typing it
  showProblem(problem);
  connection.isStale = connection.awaitsToken = true;
  $("control").close();
  for (const view of document.querySelectorAll("main")) view.hidden = true;
  $("sign-in").hidden = false;
  $("token").focus();
  $("token").select();
}
