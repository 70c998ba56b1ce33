// The REST API. The token stays in this tab: it is in no cookie, so no other page can use it.

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => Boolean(sessionStorage.getItem("token"));
export const setToken = (token) => sessionStorage.setItem("token", token.trim());

export function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    setToken(token);
    history.replaceState(null, "", location.pathname);
  }
}

export function call(method, route, body) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token")}`, "Content-Type": "application/json" };
  return ask(`v1/${route}`, { method, headers, body: body && JSON.stringify(body) }, (reply) => reply.ok);
}

// Here a 503 is an answer, unless it is a proxy's.
export const readiness = () => ask("readyz", {}, (_, content) => Array.isArray(content?.reasons));

async function ask(url, options, isAnswer) {
  let reply;
  try {
    reply = await fetch(url, options);
  } catch {
    throw new ApiError(0, "The controller does not answer.");
  }
  const content = await reply.json().catch(() => null);
  if (!isAnswer(reply, content)) throw new ApiError(reply.status, content?.detail ?? reply.statusText);
  return content;
}
