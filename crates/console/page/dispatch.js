// The dispatcher's view: live groups, and one of them in detail.

import { button, draw, h, matches, search, short, submit, table, word } from "./dom.js";
import { call, identity, list, stream } from "./link.js";
import { act, radio, select } from "./radio.js";
import { moderation } from "./talk.js";

/** @typedef {{user: string, start: number, end?: number, isCut?: boolean}} Burst */

const SPAN_MS = 120_000;
const MAX_ROWS = 200;

const state = {
  filter: "",
  /** @type {any[]} */ sessions: [],
  name: "",
  /** @type {any} */ session: undefined,
  /** @type {Burst[]} */ bursts: [],
  /** Those of talkers who have left stay for the timeline. @type {Map<string, string>} */ nicks: new Map(),
  /** @type {{cancel: () => void} | undefined} */ watch: undefined,
};

/** @param {any} event */
function note({ snapshot, floor }) {
  const talker = snapshot ? snapshot.floors[0]?.talker : floor?.floor === 0 && floor.granted && floor;
  const last = state.bursts.at(-1);
  if (last && !last.end && (snapshot || (floor?.floor === 0 && (talker || floor.ended)))) last.end = Date.now();
  if (last && floor?.revoked) last.isCut = true;
  if (talker)
    state.bursts = [
      ...state.bursts.filter((burst) => (burst.end ?? Infinity) > Date.now() - SPAN_MS),
      { user: talker.user, start: Date.now() },
    ];
}

export async function refresh() {
  state.sessions = await list("Sessions/ListSessions", "sessions");
  const { name } = state;
  if (!state.sessions.some((session) => session.name === name)) return void (state.session = undefined);
  if (!state.watch) {
    const watch = (state.watch = stream("Sessions/WatchSession", { name }, note));
    watch.finished.catch(() => {}).finally(() => state.watch === watch && (state.watch = undefined));
  }
  const session = await call("Sessions/GetSession", { name });
  if (name !== state.name) return;
  state.session = session;
  const talkers = new Set(state.bursts.map((burst) => burst.user));
  state.nicks = new Map([...state.nicks].filter(([user]) => talkers.has(user)));
  for (const { user, nickName } of session.participants) state.nicks.set(user, nickName);
}

/** @param {string} name */
function open(name) {
  state.watch?.cancel();
  Object.assign(state, { name, session: undefined, bursts: [], watch: undefined });
  return refresh();
}

/** @param {string} method @param {object} body */
const change = (method, body) => call(`Sessions/${method}`, { name: state.name, ...body }).then(refresh);

/** @param {string} user */
const nameOf = (user) => state.nicks.get(user) || short(user);

/** @param {any} session */
function tile({ name, floors: [floor], participantCount }) {
  const queued = (floor?.queue.length ?? 0) + (floor?.referred.length ?? 0);
  const isUrgent = floor?.talker?.priority === "PRIORITY_PREEMPTIVE";
  return h(
    "li",
    { "data-key": name },
    h(
      `button.card.plain${isUrgent ? ".urgent" : floor?.talker ? ".live" : ""}`,
      {
        type: "button",
        "aria-current": name === state.name,
        onclick: () =>
          open(name)
            .catch(() => {})
            .finally(() => draw()),
      },
      h("b", null, name),
      h("small", null, floor?.talker ? `${isUrgent ? "Emergency: " : ""}${short(floor.talker.user)}` : "Quiet"),
      h("small", null, `${participantCount} in${queued ? ` · ${queued} waiting` : ""}`),
    ),
  );
}

function timeline() {
  const now = Date.now();
  const bursts = state.bursts.filter((burst) => (burst.end ?? now) > now - SPAN_MS);
  const users = [...new Set(bursts.map((burst) => burst.user))].slice(-10);
  if (!users.length) return h("p.empty", null, "Nobody has talked since you opened this group.");
  const percent = (/** @type {number} */ time) => Math.max(0, 100 - (100 * (now - time)) / SPAN_MS);
  const bar = (/** @type {Burst} */ { start, end = now, isCut }) =>
    h(
      isCut ? "rect.cut" : "rect",
      { x: `${percent(start)}%`, width: `${Math.max(0.3, percent(end) - percent(start))}%`, y: 2, height: 14, rx: 2 },
      h("title", null, `${((end - start) / 1000).toFixed(1)} s${isCut ? ", revoked" : ""}`),
    );
  return h(
    "div.timeline",
    null,
    users.flatMap((user) => [
      h("span", null, nameOf(user)),
      h(
        "svg",
        { role: "img", "aria-label": `Bursts of ${nameOf(user)}` },
        bursts.filter((burst) => burst.user === user).map(bar),
      ),
    ]),
    h("span"),
    h("small", null, h("span", null, "2 min ago"), h("span", null, "now")),
  );
}

/** @param {any} participant */
function member({ user, nickName, legs: [leg = {}], id }) {
  const flows = [leg.sent, leg.received].filter(Boolean);
  const loss = Math.max(0, ...flows.map((flow) => flow.fractionLost));
  const jitter = Math.max(0, ...flows.map((flow) => 1000 * parseFloat(flow.jitter ?? "0")));
  const [grade, label] =
    loss > 0.05 || jitter > 60 ? ["bad", "Poor"] : loss > 0.01 || jitter > 30 ? ["fair", "Fair"] : ["good", "Good"];
  const trip = leg.roundTrip ? `, ${Math.round(1000 * parseFloat(leg.roundTrip))} ms round trip` : "";
  return [
    [h("b", null, nickName || short(user)), h("small", null, user)],
    flows.length
      ? [
          h(`b.${grade}`, null, label),
          h("small", null, `${(100 * loss).toFixed(1)}% lost, ${Math.round(jitter)} ms jitter${trip}`),
        ]
      : h("small", null, "Not measured yet"),
    button("Remove", () => change("LeaveSession", { user, participantId: id }), {
      "aria-label": `Remove ${nickName || user}`,
    }),
  ];
}

/** @param {any} retrieval */
function storedMedia(retrieval) {
  if (retrieval)
    return h(
      "div.row",
      null,
      h("span.grow", null, `${retrieval.url}: ${word(retrieval.state, "STATE_")}`),
      button("Stop", () => change("StopRetrieval", { id: retrieval.id })),
    );
  return h(
    "form.row",
    { onsubmit: submit(({ url }) => change("StartRetrieval", { url, play: true })) },
    h("input", {
      name: "url",
      type: "url",
      required: true,
      placeholder: "An https or rtsp address",
      "aria-label": "Address of stored media",
    }),
    h("button", null, "Play"),
  );
}

/** In a group it takes the role, which an administrator can give itself. @param {string} name @param {boolean} on */
async function moderate(name, on) {
  const { user, role } = identity();
  const group =
    on &&
    (await call("Directory/GetGroup", { name }).catch((error) =>
      error.code === "NotFound" ? undefined : Promise.reject(error),
    ));
  const member =
    group && (group.members.find((/** @type {any} */ member) => member.user === user) ?? { user, roles: [] });
  if (member && !member.roles.includes("ROLE_MODERATOR")) {
    if (role !== "administrator") throw new Error(`an administrator must first make you a moderator of ${name}`);
    if (!confirm(`Add ${user} to ${name} as a moderator?`)) return;
    await call("Directory/EditDirectory", {
      editGroups: [{ name, putMembers: [{ ...member, roles: [...member.roles, "ROLE_MODERATOR"] }] }],
    });
  }
  act(name, { type: "moderate", on });
}

/** @param {any} session */
function detail({ name, id, floors: [floor], participants, moderator, retrieval }) {
  const own = radio.groups.get(name);
  const waiting = [...(floor?.queue ?? []), ...(floor?.referred ?? [])];
  const request = (/** @type {any} */ { user, priority }) =>
    nameOf(user) + (priority === "PRIORITY_NORMAL" ? "" : ` (${word(priority, "PRIORITY_")})`);
  return h(
    "section.panel",
    { "data-key": name },
    h(
      "div.row",
      null,
      h("h1.grow", null, name),
      radio.selected !== name && button(own ? "Talk here" : "Join", () => select(name)),
      own?.codec &&
        button("Moderate", () => moderate(name, !own.isModerating), {
          disabled: moderator && !own.isModerating,
          "aria-pressed": Boolean(own.isModerating),
        }),
      button(
        "End",
        () => confirm(`End the session of ${name} for everyone?`) && change("ReleaseSession", { sessionId: id }),
        { class: "danger" },
      ),
    ),
    h(
      "div.row",
      null,
      h(
        floor?.talker ? "p.grow.talker.live" : "p.grow.talker",
        { role: "status" },
        floor?.talker ? `${request(floor.talker)} is talking` : "Quiet",
      ),
      floor?.talker &&
        button("Revoke", () => change("RevokeFloor", { floor: floor.id, burst: floor.burst }), { class: "danger" }),
    ),
    waiting.length > 0 &&
      h("p", null, `Waiting: ${waiting.map((waiter, index) => `${index + 1}. ${request(waiter)}`).join(", ")}`),
    moderator && !own?.isModerating && h("p", null, `${nameOf(moderator)} moderates.`),
    own && moderation(own),
    h("h3", null, "Bursts"),
    timeline(),
    h("h3", null, "Stored media"),
    storedMedia(retrieval),
    h("h3", null, `Members (${participants.length})`),
    table(["Member", "Link", ""], participants.slice(0, MAX_ROWS).map(member), "Nobody is in it."),
    participants.length > MAX_ROWS && h("p.empty", null, `The first ${MAX_ROWS} are shown.`),
  );
}

export function view() {
  const shown = state.sessions.filter((session) => matches(state, session.name));
  return h(
    "div.split",
    null,
    h(
      "section",
      null,
      h(
        "div.row",
        null,
        h("h2.grow", null, `Live groups (${state.sessions.length})`),
        state.sessions.length > 8 && search("Find a group", state),
      ),
      shown.length
        ? h("ul.tiles", null, shown.slice(0, MAX_ROWS).map(tile))
        : h(
            "p.empty",
            null,
            state.sessions.length ? "No group has that in its name." : "A group shows here once someone has joined it.",
          ),
    ),
    state.session
      ? detail(state.session)
      : state.sessions.length > 0 &&
          h("section.panel.idle", null, h("p.empty", null, "Choose a group to see its members, queue and bursts.")),
  );
}
