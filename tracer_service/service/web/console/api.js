// The HTTP API, and the token that this tab signed in with.

const STORED_TOKEN = 'tracer-token';
const TIMEOUT_MS = 8000;
const PATIENT_MS = 120_000;

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem(STORED_TOKEN),
  set: (value) => sessionStorage.setItem(STORED_TOKEN, value),
  forget: () => sessionStorage.removeItem(STORED_TOKEN),
};

// Browsers resolve "." and ".." in a path even when they are percent-encoded, so such ids cannot be requested.
function encode(part) {
  if (/^\.\.?$/.test(part)) throw new ApiError(422, `A browser cannot ask for “${part}”. Use the command line.`);
  return encodeURIComponent(part);
}

export async function call(parts, { query = {}, body, method = body ? 'POST' : 'GET', patient = Boolean(body), asText = false } = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const address = `../v1/${parts.map(encode).join('/')}?${given}`;
  let reply;
  try {
    reply = await fetch(address, {
      method,
      // Behind a sign-in proxy there is no token.
      headers: { ...(token.get() && { Authorization: `Bearer ${token.get()}` }), 'Content-Type': 'application/json' },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(patient ? PATIENT_MS : TIMEOUT_MS),
    });
  } catch {
    throw new ApiError(0, 'The service does not answer.');
  }
  if (reply.status === 204) return {};
  if (reply.ok && asText) return reply.text();
  const answer = await reply.json().catch(() => null);
  if (!reply.ok || !answer) throw new ApiError(reply.status, answer?.detail ?? `The service answered ${reply.status}.`);
  return answer;
}
