// Groups and users. A dispatcher reads them, and an administrator edits them.

import { button, choice, field, h, matches, search, submit, table, word } from "./dom.js";
import { call, identity, list } from "./link.js";

const MAX_ROWS = 200;
const TYPES = {
  SESSION_TYPE_CHAT: "Chat",
  SESSION_TYPE_PREARRANGED: "Pre-arranged",
  SESSION_TYPE_DISPATCH: "Dispatch",
  SESSION_TYPE_ONE_MANY_ONE: "One-many-one",
};
const CODECS = {
  "": "First to join",
  "opus/48000/2": "Opus",
  "PCMU/8000": "G.711 µ-law",
  "PCMA/8000": "G.711 A-law",
  "AMR/8000;octet-align=1": "AMR (no browsers)",
  "AMR-WB/16000;octet-align=1": "AMR-WB (no browsers)",
};
const PRIORITIES = {
  PRIORITY_UNSPECIFIED: "Default",
  PRIORITY_RECEIVE_ONLY: "Listen only",
  PRIORITY_NORMAL: "Normal",
  PRIORITY_HIGH: "High",
  PRIORITY_PREEMPTIVE: "Emergency",
};
const ROLES = {
  "": "None",
  ROLE_DISPATCHER: "Dispatcher",
  ROLE_MODERATOR: "Moderator",
  "ROLE_DISPATCHER,ROLE_MODERATOR": "Both",
};

const state = {
  filter: "",
  showsUsers: false,
  /** @type {any[]} */ groups: [],
  /** @type {any[]} */ users: [],
  /** What is being edited. It is new if it has no name. @type {any} */ entry: undefined,
};

export async function refresh() {
  if (state.showsUsers) state.users = await list("Directory/ListUsers", "users");
  else state.groups = await list("Directory/ListGroups", "groups");
}

const mayEdit = () => identity().role === "administrator";

/** @param {Record<string, string>} names @param {string} key */
const shown = (names, key) => names[key] ?? key;

/** @param {string} name */
async function openGroup(name) {
  state.entry = await call("Directory/GetGroup", { name });
}

/** @param {object} change @param {string} [group] The one to show afterwards. */
async function edit(change, group) {
  await call("Directory/EditDirectory", change);
  await Promise.all([refresh(), group ? openGroup(group) : (state.entry = undefined)]);
}

/** @param {any} group */
function members({ name, members }) {
  const add = submit(async ({ user, maxPriority, roles }, form) => {
    const known = members.find((/** @type {any} */ member) => member.user === user);
    await edit(
      { editGroups: [{ name, putMembers: [{ ...known, user, maxPriority, roles: roles ? roles.split(",") : [] }] }] },
      name,
    );
    form.reset();
  });
  const row = (/** @type {any} */ { user, maxPriority, roles }) => [
    user,
    shown(PRIORITIES, maxPriority),
    roles.map((/** @type {string} */ role) => word(role, "ROLE_")).join(", "),
    mayEdit() &&
      button("Remove", () => edit({ editGroups: [{ name, deleteMembers: [user] }] }, name), {
        "aria-label": `Remove ${user}`,
      }),
  ];
  return h(
    "div",
    null,
    h("h3", null, `Members (${members.length})`),
    mayEdit() &&
      h(
        "form.fields",
        { onsubmit: add },
        h("div.wide", null, field("Address", { name: "user", required: true, placeholder: "sip:ann@example.com" })),
        choice("Highest priority", "maxPriority", PRIORITIES),
        choice("Role", "roles", ROLES),
        h("button", null, "Add or change"),
      ),
    table(["Member", "Priority", "Roles", ""], members.slice(0, MAX_ROWS).map(row), "It has no members."),
  );
}

/** @param {string} what @param {string} name @param {object} removal */
const actions = (what, name, removal) =>
  h(
    "div.row.wide",
    null,
    mayEdit() && h("button.main", null, "Save"),
    button("Close", () => (state.entry = undefined)),
    mayEdit() &&
      name &&
      button("Delete", () => confirm(`Delete the ${what} ${name}?`) && edit(removal), { class: "danger" }),
  );

/** @param {any} group */
function groupEditor(group) {
  const { settings = {} } = group;
  const save = submit(({ name = group.name, type, codec, open, record, requireSrtp }) => {
    if (!group.name && state.groups.some((known) => known.name === name))
      throw new Error(`there is a group ${name} already`);
    const rules = {
      name,
      open: Boolean(open),
      settings: { ...settings, type, codec, record: Boolean(record), requireSrtp: Boolean(requireSrtp) },
    };
    return edit(group.name ? { editGroups: [rules] } : { putGroups: [rules] }, name);
  });
  const codecs =
    settings.codec && !(settings.codec in CODECS) ? { [settings.codec]: settings.codec, ...CODECS } : CODECS;
  return h(
    "section.panel",
    { "data-key": `group ${group.name}` },
    h("h1", null, group.name || "A new group"),
    h(
      "form.fields",
      { onsubmit: save },
      !group.name && field("Name", { name: "name", required: true, maxlength: 128 }),
      choice("Kind", "type", TYPES, settings.type),
      choice("Codec", "codec", codecs, settings.codec),
      h(
        "div.row.wide",
        null,
        field("Open to anyone", { type: "checkbox", name: "open", checked: group.open }),
        field("Record", { type: "checkbox", name: "record", checked: settings.record }),
        field("Require SRTP", { type: "checkbox", name: "requireSrtp", checked: settings.requireSrtp }),
      ),
      actions("group", group.name, { deleteGroups: [group.name] }),
    ),
    group.name && members(group),
  );
}

/** @param {any} entry */
function userEditor(entry) {
  const save = submit(({ user = entry.user, nickName, maxPriority, pocBox }) =>
    edit({ putUsers: [{ ...entry, user, nickName, maxPriority, pocBox: Boolean(pocBox) }] }),
  );
  return h(
    "section.panel",
    { "data-key": `user ${entry.user}` },
    h("h1", null, entry.user || "A new user"),
    h(
      "form.fields",
      { onsubmit: save },
      !entry.user && field("Address", { name: "user", required: true, placeholder: "sip:ann@example.com" }),
      field("Name", { name: "nickName", value: entry.nickName }),
      choice("Highest priority", "maxPriority", PRIORITIES, entry.maxPriority),
      h(
        "div.row.wide",
        null,
        field("Record missed calls", { type: "checkbox", name: "pocBox", checked: entry.pocBox }),
      ),
      actions("user", entry.user, { deleteUsers: [entry.user] }),
    ),
  );
}

export function view() {
  const opener = (/** @type {string} */ label, /** @type {() => unknown} */ action) =>
    button(label, action, { class: "link" });
  const rows = state.showsUsers
    ? state.users
        .filter((user) => matches(state, user.user, user.nickName))
        .map((user) => [
          opener(user.user, () => (state.entry = user)),
          user.nickName,
          shown(PRIORITIES, user.maxPriority),
        ])
    : state.groups
        .filter((group) => matches(state, group.name))
        .map((group) => [
          opener(group.name, () => openGroup(group.name)),
          shown(TYPES, group.settings.type),
          `${group.memberCount}${group.open ? ", and anyone" : ""}`,
        ]);
  const tab = (/** @type {string} */ label, /** @type {boolean} */ showsUsers) =>
    button(
      label,
      () => {
        Object.assign(state, { showsUsers, entry: undefined });
        return refresh();
      },
      { "aria-pressed": state.showsUsers === showsUsers },
    );
  const what = state.showsUsers ? "user" : "group";
  return h(
    "div.split",
    null,
    h(
      "section.panel",
      null,
      h(
        "div.row",
        null,
        tab("Groups", false),
        tab("Users", true),
        search(`Find a ${what}`, state),
        mayEdit() && button(`New ${what}`, () => (state.entry = {}), { class: "main" }),
      ),
      h(
        "div.scroll.compact",
        null,
        table(
          state.showsUsers ? ["User", "Name", "Priority"] : ["Group", "Kind", "Members"],
          rows.slice(0, MAX_ROWS),
          state.filter ? "Nothing matches." : `There is no ${what} yet.`,
        ),
      ),
    ),
    state.entry
      ? (state.showsUsers ? userEditor : groupEditor)(state.entry)
      : h("section.panel.idle", null, h("p.empty", null, `Choose a ${what} to see it.`)),
  );
}
