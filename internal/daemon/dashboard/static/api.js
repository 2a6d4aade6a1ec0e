// Calls to the member, through the gate of `peerctl dashboard`.

async function send(path, options = {}, key = sessionStorage.getItem("key")) {
  let response;
  try {
    response = await fetch(path, { ...options, headers: { Authorization: `Bearer ${key}` }, signal: AbortSignal.timeout(20000) });
  } catch {
    throw new Error("No answer: is `peerctl dashboard` still running?");
  }
  if (response.ok) return response;
  const failure = await response.json().catch(() => ({}));
  throw new Error(failure.error ?? response.statusText);
}

// signIn trades the link's ticket for a key that lasts as long as this tab.
export async function signIn() {
  const ticket = location.hash.slice(1);
  if (!ticket) return;
  history.replaceState(null, "", location.pathname);
  const { key } = await (await send("/session", { method: "POST" }, ticket)).json();
  sessionStorage.setItem("key", key);
}

const url = (name, query) => `/v1/${name}?${new URLSearchParams(query)}`;

export const get = async (name, query) => (await send(url(name, query))).json();

export async function readLog(after) {
  const lines = (await (await send(url("log", { after }))).text()).split("\n");
  return lines.filter(Boolean).map((line) => JSON.parse(line)).filter((entry) => !entry.error);
}

export const broadcast = async (body, query) => (await send(url("broadcast", query), { method: "POST", body })).json();
