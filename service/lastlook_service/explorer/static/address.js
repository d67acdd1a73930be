// What the user has chosen and typed, by input id. It is kept after the `#` in the page's address,
// so that a view survives Back and a reload, and can be shared. The token is never put there.

export const typed = new Map();

export function readAddress() {
  typed.clear();
  for (const [id, text] of new URLSearchParams(location.hash.slice(1))) typed.set(id, text);
}

export function writeAddress() {
  history.replaceState(null, "", `#${new URLSearchParams([...typed])}`);
}
