// Calls to the service. Every failure becomes an ApiError whose message a user can read.

const TIMEOUT_MS = 10_000;
let authorization = {};

export class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export function setToken(token) {
  authorization = { Authorization: `Bearer ${token.trim()}` };
}

/** GET `path`, or POST `body` to it. */
export async function call(path, body) {
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: { "Content-Type": "application/json", ...authorization },
    body: JSON.stringify(body),
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw new ApiError("The server does not answer. Check that it is running.");
  });
  const answer = await response.json().catch(() => null); // a proxy's error page is not JSON
  if (response.ok && answer) return answer;
  const fallback = `The server's answer (status ${response.status}) could not be read.`;
  throw new ApiError(answer?.detail ?? fallback, response.status);
}
