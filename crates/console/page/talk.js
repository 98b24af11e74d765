// The view for talking: groups, the key, and messages.

import { button, complain, draw, field, h, matches, search, sentence, short, submit } from "./dom.js";
import { call, identity, list } from "./link.js";
import { act, enter, leave, press, radio, remember, select, sendMessage } from "./radio.js";

/** @typedef {import("./radio.js").Group} Group */

const state = { filter: "", names: /** @type {string[] | undefined} */ (undefined), chats: new Set() };

/** Its session has ended, and the next begins with a call to its members. @param {Group} group */
const awaitsCall = (group) => group.hasEnded && !state.chats.has(group.name);

export async function refresh() {
  const isFirst = !state.names;
  const sessions = identity().role === "user" ? [] : await list("Sessions/ListSessions", "sessions");
  const known = [
    ...(await list("Directory/ListGroups", "groups")),
    ...sessions.filter((session) => session.settings.type === "SESSION_TYPE_CHAT"),
  ];
  state.names = [...new Set(known.map((group) => group.name))].sort((one, other) =>
    one.localeCompare(other, undefined, { numeric: true }),
  );
  state.chats = new Set(known.filter((group) => group.settings.type === "SESSION_TYPE_CHAT").map(({ name }) => name));
  // With only one group there is nothing to choose, unless joining it would call its members.
  const only = state.names.length === 1 && isFirst && !radio.groups.size && known[0];
  if (only && state.chats.has(only.name)) select(only.name);
}

/** @param {import("./radio.js").Person} person */
export const nameOf = (person) => person.nick || short(person.user);

/** @param {Group} group */
function activity(group) {
  if (group.problem) return awaitsCall(group) ? "Waiting for a call" : "Not joined";
  if (!group.codec) return "Joining…";
  if (radio.key.group === group.name && ["granted", "ending"].includes(radio.key.state)) return "You are talking";
  if (!group.talker) return "Quiet";
  const isUnheard = radio.locked
    ? radio.locked !== group.name
    : radio.hearing !== group.name && radio.groups.get(radio.hearing)?.talker;
  return `${nameOf(group.talker)} is talking${isUnheard ? " (not heard)" : ""}`;
}

/** The key's state in two lines. @param {Group} group @returns {[string, string]} */
export function keyWords(group) {
  const { state, ahead, why, until, isEmergency } = radio.key;
  const left = until ? `${Math.max(0, Math.ceil((until - Date.now()) / 1000))} s left` : "";
  /** @type {Record<string, [string, string]>} */
  const words = {
    asking: ["Asking…", ""],
    queued: [
      ahead === null ? "In the queue" : `Number ${ahead + 1} in the queue`,
      isEmergency ? "You may not interrupt. Keep holding" : "Keep holding",
    ],
    granted: [isEmergency ? "Emergency: speak" : "Speak now", left],
    ending: ["Time is running out", left],
    denied: ["Denied", sentence(why)],
    revoked: ["Revoked", sentence(why)],
  };
  return words[state] ?? ["Hold to talk", group.codec ? "or hold the space bar" : ""];
}

/** The handlers of a button that is held, by pointer or by keyboard. @param {boolean} isEmergency */
export const held = (isEmergency) => ({
  type: "button",
  disabled: !radio.groups.get(radio.selected)?.codec,
  onpointerdown: (/** @type {any} */ event) => {
    if (event.button !== 0) return;
    event.currentTarget.setPointerCapture(event.pointerId);
    press(isEmergency, `pointer ${event.pointerId}`);
  },
  oncontextmenu: () => false,
  onkeydown: (/** @type {KeyboardEvent} */ event) =>
    void (
      !event.repeat &&
      (event.key === "Enter" || (isEmergency && event.code === "Space")) &&
      press(isEmergency, event.key)
    ),
});

/** @param {Group} group */
function monitored(group) {
  /** @param {"primary" | "locked"} role @param {string} label @param {string} title */
  const toggle = (role, label, title) =>
    button(
      label,
      () => {
        radio[role] = radio[role] === group.name ? "" : group.name;
        remember();
      },
      { "aria-pressed": radio[role] === group.name, title },
    );
  return h(
    `li.card${group.talker ? ".live" : ""}`,
    { "data-key": group.name, "aria-current": group.name === radio.selected },
    h(
      "button.plain",
      {
        type: "button",
        onclick: () => {
          select(group.name);
          draw();
        },
      },
      h("b", null, group.name, group.unread > 0 && h("span.badge", null, `${group.unread} new`)),
      h("small", null, activity(group)),
    ),
    h(
      "div.row.small",
      null,
      toggle("primary", "Primary", "It interrupts the other groups"),
      toggle("locked", "Lock", "Hear only this group"),
      button("Leave", () => leave(group.name)),
    ),
  );
}

function groupList() {
  const others = (state.names ?? []).filter((name) => !radio.groups.has(name));
  const row = (/** @type {string} */ name) =>
    h(
      "li",
      { "data-key": name },
      h("span", null, name),
      button("Join", () => select(name), { "aria-label": `Join ${name}` }),
    );
  return h(
    "section.groups",
    null,
    h("h2", null, "Monitoring"),
    radio.groups.size
      ? h("ul.cards", null, [...radio.groups.values()].map(monitored))
      : h("p.empty", null, "No group yet."),
    others.length > 0 && h("h2", null, "Other groups"),
    others.length > 8 && search("Find a group", state),
    others.length > 0 &&
      h(
        "ul.lines.scroll.small",
        null,
        others
          .filter((name) => matches(state, name))
          .slice(0, 200)
          .map(row),
      ),
  );
}

/** @param {import("./radio.js").Message} message */
function report({ error, receivers }) {
  if (error) return h("small.bad", null, `Not confirmed: ${error}`);
  if (!receivers) return h("small", null, "Sending…");
  const people = receivers.filter((receiver) => !receiver.user.endsWith("@poc-box.invalid"));
  const missed = people.filter((receiver) => !receiver.has).map((receiver) => short(receiver.user));
  return h(
    missed.length ? "small.bad" : "small",
    null,
    `Delivered to ${people.length - missed.length} of ${people.length}`,
    missed.length > 0 && `; not to ${missed.slice(0, 10).join(", ")}`,
  );
}

/** @param {Group} group */
function messages(group) {
  const bubble = (/** @type {import("./radio.js").Message} */ message) =>
    h(
      message.from ? "li" : "li.own",
      null,
      h(
        "small",
        null,
        `${message.from ? nameOf(message.from) : "You"} · ${message.time.toLocaleTimeString([], { timeStyle: "short" })}`,
      ),
      message.url
        ? h(
            "a",
            { href: message.url, download: message.name ?? "message" },
            message.isPicture
              ? h("img", { src: message.url, alt: message.name ?? "A picture" })
              : (message.name ?? "A file"),
          )
        : h("p", null, message.text),
      !message.from && report(message),
    );
  const attach = (/** @type {any} */ { target }) =>
    sendMessage(group, target.files[0])
      .catch(complain)
      .finally(() => {
        target.value = "";
        draw();
      });
  return h(
    "section.messages",
    null,
    h("h2", null, "Messages"),
    h(
      "div.log",
      { role: "log", tabindex: 0, "aria-label": "Messages" },
      group.messages.length
        ? h("ul", null, group.messages.map(bubble))
        : h("p.empty", null, "Texts and pictures show here while you are in the group."),
    ),
    h(
      "form.row",
      {
        onsubmit: submit(({ text }, form) => {
          form.reset();
          return text && sendMessage(group, text);
        }),
      },
      h("input", {
        name: "text",
        placeholder: "Write to the group",
        "aria-label": "Message",
        autocomplete: "off",
        maxlength: 1000,
        disabled: !group.codec,
      }),
      h("button.main", { disabled: !group.codec }, "Send"),
      h("label.button", null, "Picture", h("input.hidden", { type: "file", onchange: attach, disabled: !group.codec })),
    ),
  );
}

/** @param {Group} group */
export function moderation(group) {
  const decide = (/** @type {string} */ user, /** @type {boolean} */ grant) =>
    act(group.name, { type: "decide", user, grant });
  return (
    group.isModerating &&
    h(
      "div",
      null,
      h("h3", null, "Waiting for you"),
      group.waiting.length
        ? h(
            "ul.lines.small",
            null,
            group.waiting.map((person) =>
              h(
                "li",
                { "data-key": person.user },
                h("span", null, nameOf(person)),
                button("Grant", () => decide(person.user, true)),
                button("Deny", () => decide(person.user, false)),
              ),
            ),
          )
        : h("p.empty", null, "Nobody has asked to talk."),
    )
  );
}

/** @param {Group} group */
function handset(group) {
  const [title, detail] = keyWords(group);
  return h(
    "section.handset",
    null,
    h("h1", null, group.name),
    h(group.talker ? "p.talker.live" : "p.talker", { role: "status" }, activity(group)),
    group.problem &&
      h(
        "p.problem",
        { role: "alert" },
        sentence(group.problem),
        " ",
        button(awaitsCall(group) ? "Call the group" : "Join again", () => enter(group.name)),
      ),
    h(
      "button.key",
      { ...held(false), "data-state": radio.key.state },
      h("b", { "aria-live": "assertive" }, title),
      h("small", null, detail),
    ),
    h(
      "button.emergency",
      { ...held(true), title: "Takes the floor from another talker, if you may" },
      "Hold for emergency",
    ),
    moderation(group),
  );
}

function welcome() {
  const create = submit(async ({ name }) => {
    await call("Directory/EditDirectory", { putGroups: [{ name, open: true }] });
    select(name);
  });
  const isEmpty = state.names?.length === 0;
  return h(
    "section.handset",
    null,
    h("h1", null, isEmpty ? "There are no groups" : "Join a group"),
    h("p.talker", null, isEmpty ? "An administrator makes them." : "You can listen to several, and talk in one."),
    isEmpty &&
      identity().role === "administrator" &&
      h(
        "form.row",
        { onsubmit: create },
        field("A new open group", { name: "name", required: true }),
        h("button.main", null, "Make it"),
      ),
  );
}

export function view() {
  const group = radio.groups.get(radio.selected);
  return h("div.talk", null, groupList(), group ? handset(group) : welcome(), group && messages(group));
}
