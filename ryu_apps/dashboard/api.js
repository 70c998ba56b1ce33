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

export async function call(method, route, body) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token")}`, "Content-Type": "application/json" };
  let reply;
  try {
    reply = await fetch(`v1/${route}`, { method, headers, body: body && JSON.stringify(body) });
  } catch {
    throw new ApiError(0, "The controller does not answer.");
  }
  const content = await reply.json().catch(() => null);
  if (!reply.ok) throw new ApiError(reply.status, content?.detail ?? reply.statusText);
  return content;
}
