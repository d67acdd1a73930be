// The explorer's frame: it signs in, follows the server's models, and shows the chosen view.

import { readAddress } from "./address.js";
import { call, serial, setToken } from "./api.js";
import { $, html, onSubmit } from "./dom.js";
import { askForToken, connection, showFailure } from "./notices.js";
import * as pricing from "./pricing.js";

const POLL_MS = 3000;

let versions = ""; // of the models as last shown

const loadModels = serial(followModels, (error) => {
  pricing.clear();
  showFailure(error);
});

async function followModels() {
  const { models, errors } = await call("v1/models");
  $("sign-in").hidden = true;
  const line = ({ file, error }) => html("li", {}, html("b", {}, `Not loaded: ${file}`), error);
  $("refused-files").replaceChildren(...errors.map(line));
  const latest = JSON.stringify(models.map(({ name, version }) => [name, version]));
  if (latest === versions && !connection.isStale) return;
  [versions, connection.isStale] = [latest, false];
  const wasHidden = $("pricing").hidden;
  $("pricing").hidden = false;
  pricing.show(models);
  if (wasHidden) $($("mid").value ? "model" : "mid").focus();
}

function poll() {
  if ($("sign-in").hidden && !document.hidden) loadModels();
}

onSubmit("sign-in", () => {
  setToken($("token").value);
  loadModels();
});
addEventListener("hashchange", () => {
  readAddress();
  connection.isStale = true;
  poll();
});
setInterval(poll, POLL_MS); // the server swaps tables while it runs, and the page follows

readAddress();
if (document.documentElement.dataset.auth === "bearer") askForToken("");
else loadModels();
