// The explorer's frame: it signs in, follows the server's models, and shows the chosen view.

import { readAddress, typed, writeAddress } from "./address.js";
import { call, hasStore, needsToken, serial, setToken } from "./api.js";
import * as desk from "./desk.js";
import { $, html, onSubmit } from "./dom.js";
import { askForToken, connection, showFailure } from "./notices.js";
import * as pricing from "./pricing.js";

const POLL_MS = 3000;

let models; // as last listed

const isDeskChosen = () => hasStore && typed.get("view") === "desk";

const loadModels = serial(followModels, (error) => {
  pricing.clear();
  if ($("desk").hidden || error.status === 401) showFailure(error);
  else connection.isStale = true; // the desk view reports a lost server by itself
});

async function followModels() {
  const listing = await call("v1/models");
  if (connection.awaitsToken) return;
  const line = ({ file, error }) => html("li", {}, html("b", {}, `Not loaded: ${file}`), error);
  $("refused-files").replaceChildren(...listing.errors.map(line));
  const versions = (list) => JSON.stringify(list?.map(({ name, version }) => [name, version]));
  if (versions(listing.models) === versions(models) && !connection.isStale) {
    return isDeskChosen() || pricing.followHalts();
  }
  [models, connection.isStale] = [listing.models, false];
  const isFirstSight = $("pricing").hidden && $("desk").hidden;
  showView();
  if (isFirstSight) $($("mid").value ? "model" : "mid").focus();
}

function showView() {
  $("sign-in").hidden = true;
  $("pricing").hidden = isDeskChosen();
  $("desk").hidden = !isDeskChosen();
  for (const tab of $("tabs").children) tab.ariaPressed = !$(tab.value).hidden;
  (isDeskChosen() ? desk : pricing).show(models);
}

function poll() {
  if (!connection.awaitsToken && !document.hidden) loadModels();
}

$("tabs").hidden = !hasStore;
$("tabs").addEventListener("click", ({ target }) => {
  if (!target.value) return;
  typed.set("view", target.value);
  writeAddress();
  if (models && $("sign-in").hidden) showView();
});
$("change-token").hidden = !needsToken;
$("change-token").addEventListener("click", () => askForToken(""));
onSubmit("sign-in", () => {
  setToken($("token").value);
  connection.awaitsToken = false;
  loadModels();
});
addEventListener("hashchange", () => {
  readAddress();
  connection.isStale = true;
  poll();
});
setInterval(poll, POLL_MS); // the server swaps tables while it runs, and the page follows

readAddress();
if (needsToken) askForToken("");
else loadModels();
