// A chain's ingress and egress, each of which is one endpoint's name or a list.

const MOST_NAMES = 3;

export const namesOf = (end) => [end ?? []].flat();

export function describeEnd(end) {
  const names = namesOf(end), shown = MOST_NAMES - 1;
  if (names.length <= MOST_NAMES) return names.join(", ") || "–";
  return `${names.slice(0, shown).join(", ")} and ${names.length - shown} more`;
}

// From a field such as "h1, h2". Commas alone give an empty list, which the controller refuses.
export function endFrom(text) {
  const names = text?.split(",").map((name) => name.trim()).filter(Boolean);
  return names?.length === 1 ? names[0] : names;
}
