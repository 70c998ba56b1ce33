// The form that adds a chain.

import { call } from "./api.js";
import { predictions } from "./chosen.js";
import { attempt, byId, count, fill, html, percent } from "./elements.js";
import { describeEnd, endFrom } from "./ends.js";
import { withPorts } from "./match.js";

const form = byId("new-chain"), outcome = byId("outcome");
let offered = [];
const describePath = (chain, path) => `${percent(path.share)}: ${[describeEnd(chain.ingress), ...path.servers, describeEnd(chain.egress)].join(" → ")}`;

// An empty field would exempt traffic by an oversight, so it takes a word. A site may have a VNF of that name.
function isExempt() {
  const word = form.elements.vnfs.value.trim();
  return word.toLowerCase() === "none" && !offered.includes(word);
}

function request() {
  const given = Object.fromEntries([...new FormData(form)].filter(([, value]) => value.trim()));
  const { protocol, source_ip_prefix, destination_ip_prefix, ports, ingress, egress, symmetric, fail_open, ...rest } = given;
  const match = withPorts({ protocol, source_ip_prefix, destination_ip_prefix }, ports);
  const ends = { ingress: endFrom(ingress), egress: endFrom(egress) };
  return { ...rest, ...ends, ...(isExempt() && { vnfs: [] }), symmetric: Boolean(symmetric), fail_open: Boolean(fail_open), match };
}

export function setUpForm({ choose, changed }) {
  form.elements.vnfs.addEventListener("input", () => { form.elements.rate.required = !isExempt(); });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const preview = event.submitter.value === "preview";
    attempt(outcome, async () => {
      const chain = await call("POST", `chains?dry_run=${preview}`, request());
      const figures = `${predictions(chain)}, ${count(chain.rules)} rules`;
      if (preview) return [`${chain.name} would fit: ${figures}.`, ...chain.paths.map((path) => describePath(chain, path))].join("\n");
      choose(chain.name);
      changed();
      return chain.state === "active" ? `${chain.name} is in force: ${figures}.` : `${chain.name} is ${chain.state}: ${chain.reason}`;
    });
  });
}

export function offerChoices({ vnfs, endpoints }) {
  offered = vnfs;
  form.elements.vnfs.placeholder = vnfs.join(", ");
  fill(byId("endpoints"), endpoints.map(({ name }) => html("option", { value: name })));
}
