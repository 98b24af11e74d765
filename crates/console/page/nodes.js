// The health of each instance.

import { button, h, table, word } from "./dom.js";
import { call, identity } from "./link.js";

/** Each that has been seen, so that one that stops answering shows. @type {Map<string, any>} */
const nodes = new Map();

export async function refresh() {
  const listed = (await call("Cluster/ListNodes")).nodes;
  nodes.forEach((node) => (node.isGone = true));
  for (const node of listed) nodes.set(`${node.kind} ${node.name}`, node);
}

/** @param {any} node */
function row({ kind, name, ready, draining, sessions, participants, isGone }) {
  const [grade, state] = isGone
    ? ["bad", "Not answering"]
    : !ready
      ? ["bad", "Not ready"]
      : draining
        ? ["fair", "Draining"]
        : ["good", "Ready"];
  const counts =
    isGone || !["KIND_CONTROLLING", "KIND_RELAY"].includes(kind)
      ? ["", ""]
      : [sessions, kind === "KIND_RELAY" ? `${participants} streams` : participants];
  const drain = () => call("Cluster/DrainRelay", { name, undo: draining }).then(refresh);
  const action = isGone
    ? button("Forget", () => nodes.delete(`${kind} ${name}`))
    : kind === "KIND_RELAY" &&
      identity().role === "administrator" &&
      button(draining ? "Take sessions again" : "Drain", drain);
  return [kind === "KIND_EMCS" ? "EMCS" : word(kind, "KIND_"), name, h(`b.${grade}`, null, state), ...counts, action];
}

export const view = () =>
  h(
    "section.panel",
    null,
    h("h1", null, "Nodes"),
    table(
      ["Service", "Address", "State", "Sessions", "Participants", ""],
      [...nodes.values()].map(row),
      "No node has answered yet.",
    ),
  );
