// Calls to the service. Every failure becomes an ApiError whose message a user can read.

export const needsToken = document.documentElement.dataset.auth === "bearer";
export const hasStore = document.documentElement.dataset.store === "yes";

const TIMEOUT_MS = 10_000;
let authorization = {};

/** `status` is undefined if no answer came. `field` is the request's key at fault, if one is. */
export class ApiError extends Error {
  constructor(message, status, field) {
    super(message);
    Object.assign(this, { status, field });
  }
}

export function setToken(token) {
  authorization = { Authorization: `Bearer ${token.trim()}` };
}

/** GET `path`, or POST `body` to it. */
export async function call(path, body) {
  const sent = authorization;
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: { "Content-Type": "application/json", ...authorization },
    body: JSON.stringify(body),
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw new ApiError("The server does not answer. Check that it is running.");
  });
  if (response.status === 401 && sent !== authorization) return call(path, body); // a newer token
  const answer = await response.json().catch(() => null); // a proxy's error page is not JSON
  if (response.ok && answer) return answer;
  const fallback = `The server's answer (status ${response.status}) could not be read.`;
  const detail = answer?.detail?.replace(/\.?$/, ".") ?? fallback;
  throw new ApiError(detail, response.status, answer?.field);
}

/** Run `task` one call at a time, and again if called meanwhile, so the newest answer lands last. */
export function serial(task, onFailure, onBusy = () => {}) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    onBusy((running = true));
    while (wanted) {
      wanted = false;
      await task().catch(onFailure);
    }
    onBusy((running = false));
  };
}
