// The REST API. Addresses are relative, so the page also works under a proxy's prefix.

const TOKEN = "tailbound.token";
const POLL_SECONDS = 0.4;
const RETRY_MILLISECONDS = 1000;

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (value) => sessionStorage.setItem(TOKEN, value),
  forget: () => sessionStorage.removeItem(TOKEN),
};

/** `status` is 0 where there was no answer; `faults` are the mistakes in the input, if any. */
export class Refusal extends Error {
  constructor(status, details) {
    super(details.detail ?? `The server answered ${status}.`);
    this.status = status;
    this.faults = details.errors?.length ? details.errors : [{ path: "", message: this.message }];
  }
}

export const hasEnded = (work) => !["queued", "running"].includes(work.state);

function address(path, query) {
  const pairs = Object.entries(query).flatMap(([key, value]) =>
    [value ?? []].flat().map((each) => [key, each]),
  );
  return `v1/${path}${pairs.length ? "?" : ""}${new URLSearchParams(pairs)}`;
}

export async function send(method, path, { query = {}, type, body, signal } = {}) {
  const headers = {};
  if (type) headers["Content-Type"] = type;
  // A header holds bytes, so a token outside ASCII goes as UTF-8.
  const bytes = new TextEncoder().encode(token.get() ?? "");
  if (bytes.length) headers.Authorization = `Bearer ${String.fromCharCode(...bytes)}`;
  const response = await fetch(address(path, query), { method, headers, body, signal }).catch(
    () => {
      signal?.throwIfAborted();
      throw new Refusal(0, { detail: "The server does not answer." });
    },
  );
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("unauthorised"));
  throw new Refusal(response.status, await response.json().catch(() => ({})));
}

export const get = async (path, options) => (await send("GET", path, options)).json();

export const post = async (path, options) => (await send("POST", path, options)).json();

export const pause = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

/** A GET that outlasts a restart of the server. */
export async function insist(path, options) {
  const notice = document.getElementById("offline");
  try {
    for (;;) {
      try {
        return await get(path, options);
      } catch (error) {
        if (![0, 502, 503, 504].includes(error.status)) throw error;
        notice.hidden = false;
        await pause(RETRY_MILLISECONDS);
      }
    }
  } finally {
    notice.hidden = true;
  }
}

/** The job or sweep at `path`, again and again, until it has ended. */
export async function* watch(path, signal) {
  let work = await insist(path, { signal });
  yield work;
  while (!hasEnded(work)) {
    work = await insist(path, { query: { wait: POLL_SECONDS }, signal });
    yield work;
  }
}
