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

const addressOf = (parts, query) => `../v1/${parts.map(encode).join('/')}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`;
// Behind a sign-in proxy there is no token, and every change must be labelled as JSON.
const headers = () => ({ ...(token.get() && { Authorization: `Bearer ${token.get()}` }), 'Content-Type': 'application/json' });

// Sends a file as the request's body. fetch() cannot report an upload's progress.
export function upload(parts, query, file, showShare) {
  return new Promise((resolve, reject) => {
    const request = Object.assign(new XMLHttpRequest(), { responseType: 'json' });
    request.open('POST', addressOf(parts, query));
    for (const [name, value] of Object.entries(headers())) request.setRequestHeader(name, value);
    request.upload.onprogress = ({ loaded, total }) => showShare(loaded / total || 0);
    request.onerror = () => reject(new ApiError(0, 'The upload broke off. A proxy in front of the service may limit its size.'));
    request.onload = () =>
      request.status < 300 ? resolve(request.response) : reject(new ApiError(request.status, request.response?.detail ?? `The service answered ${request.status}.`));
    request.send(file);
  });
}

export async function call(parts, { query = {}, body, method = body ? 'POST' : 'GET', patient = Boolean(body), asText = false } = {}) {
  let reply;
  try {
    reply = await fetch(addressOf(parts, query), {
      method,
      headers: headers(),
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
