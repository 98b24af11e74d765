// The groups that this tab is in, and its key. It goes on whichever view is shown.

import { complain, draw, octets } from "./dom.js";
import { identity, link, on, send, stream } from "./link.js";
import { askForMicrophone, encodeAs, tone, transmit, voice } from "./voice.js";

/**
 * @typedef {{user: string, nick?: string}} Person
 * @typedef {{id?: number, from?: Person, time: Date, text?: string, name?: string, url?: string, isPicture?: boolean,
 *   error?: string, receivers?: {user: string, has: boolean}[]}} Message
 * @typedef {{name: string, codec?: string, problem?: string, talker?: Person, messages: Message[], unread: number,
 *   hasEnded?: boolean, isModerating?: boolean, waiting: Person[]}} Group
 */

const MAX_MESSAGES = 200;
const MAX_FILE = 8 << 20;
/** The last syllable is still on its way when the key comes up. */
const TAIL_MS = 200;
const WARNING_SECONDS = 5;
/** The others could hold a script, and are only offered for saving. */
const PICTURES = ["image/png", "image/jpeg", "image/gif", "image/webp"];

export const radio = {
  /** @type {Map<string, Group>} */
  groups: new Map(),
  selected: "",
  primary: "",
  locked: "",
  hearing: "",
  /** The key: "up", "asking", "queued", "granted", "ending", "denied" or "revoked". It is held `by` a pointer or a key. */
  key: { state: "up", group: "", isDown: false, by: "", isEmergency: false, why: "", ahead: 0, until: 0 },
};
const { groups, key } = radio;
let [lastId, timer] = [0, 0];
/** @type {ReturnType<typeof stream> | undefined} */
let invitations;

/** @param {string} group @param {object} action */
export const act = (group, action) => send({ type: "act", group, action });

export function remember() {
  const { selected, primary, locked } = radio;
  const [names, ended] = [[...groups.keys()], [...groups.keys()].filter((name) => groups.get(name)?.hasEnded)];
  sessionStorage.setItem("radio", JSON.stringify({ names, ended, selected, primary, locked }));
  send({ type: "prefer", primary: primary || null, locked: locked || null });
  watchInvitations(ended.length > 0);
}

/** Joining a group whose session has ended could call its members, so the page waits to be called. @param {boolean} isOn */
function watchInvitations(isOn) {
  if (!isOn) invitations?.cancel();
  if (!isOn) invitations = undefined;
  if (!isOn || invitations || link.state !== "open") return;
  const own = (invitations = stream("Sessions/WatchInvitations", { user: identity().user }, ({ invitation }) => {
    if (!groups.get(invitation?.name)?.hasEnded) return;
    enter(invitation.name, invitation.sessionId);
    tone("message");
  }));
  own.finished
    .catch(() => {})
    .then(() => {
      if (invitations !== own) return;
      invitations = undefined;
      setTimeout(remember, 2000);
    });
}

/** @param {string} name @param {string} [session] The id of the session that has invited it. */
export function enter(name, session) {
  const { user, nick } = identity();
  if (key.group === name) release(true);
  Object.assign(groups.get(name) ?? {}, {
    codec: undefined,
    problem: undefined,
    talker: undefined,
    isModerating: false,
    waiting: [],
  });
  send({ type: "join", group: name, user, nick, session });
}

/** Joins a group if need be, and makes it the one to talk in. @param {string} name */
export function select(name) {
  if (name !== radio.selected) release(true);
  const group = groups.get(name);
  if (!group) groups.set(name, { name, messages: [], unread: 0, waiting: [] });
  else group.unread = 0;
  if (!group || (group.problem && !group.hasEnded)) enter(name);
  radio.selected = name;
  askForMicrophone();
  remember();
}

/** @param {string} name */
export function leave(name) {
  if (key.group === name) release(true);
  send({ type: "leave", group: name });
  groups.get(name)?.messages.forEach(forget);
  groups.delete(name);
  for (const role of /** @type {const} */ (["selected", "primary", "locked"]))
    if (radio[role] === name) radio[role] = "";
  radio.selected ||= [...groups.keys()][0] ?? "";
  remember();
}

export function rejoin() {
  groups.forEach((group, name) => group.hasEnded || enter(name));
  remember();
}

/** @param {boolean} isEmergency @param {string} by */
export async function press(isEmergency, by) {
  const group = groups.get(radio.selected);
  if (key.isDown || !group?.codec) return;
  clearTimeout(timer);
  const goesOn = key.group === group.name && ["granted", "ending"].includes(key.state);
  Object.assign(key, { isDown: true, by }, !goesOn && { state: "asking", group: group.name, isEmergency, until: 0 });
  draw();
  if (goesOn) return;
  try {
    if (!(await askForMicrophone())) throw new Error(voice.problem);
    await encodeAs(group.codec);
    if (key.isDown && key.state === "asking") act(group.name, { type: "press", emergency: isEmergency });
  } catch (error) {
    end("denied", /** @type {Error} */ (error).message);
  }
}

/** @param {boolean} [atOnce] */
export function release(atOnce) {
  const isTalking = ["granted", "ending"].includes(key.state);
  if (!key.isDown && !(atOnce && isTalking)) return;
  key.isDown = false;
  const finish = () => {
    transmit(false);
    act(key.group, { type: "release" });
    key.state = "up";
    draw();
  };
  clearTimeout(timer);
  if (isTalking && !atOnce) timer = setTimeout(finish, TAIL_MS);
  else if (["denied", "revoked"].includes(key.state)) timer = setTimeout(finish, 2500);
  else finish();
}

/** @param {"denied" | "revoked"} state @param {string} why */
function end(state, why) {
  Object.assign(key, { state, why });
  transmit(false);
  tone(state);
  draw();
}

function warn() {
  if (key.state !== "granted") return;
  key.state = "ending";
  tone("ending");
}

setInterval(() => {
  if (!key.until || !["granted", "ending"].includes(key.state)) return;
  if (key.until - Date.now() <= 1000 * WARNING_SECONDS) warn();
  draw();
}, 250);

/** @param {Message} message */
const forget = (message) => message.url && URL.revokeObjectURL(message.url);

/** @param {Group} group @param {Omit<Message, "time">} message @param {Blob} [file] */
function note(group, message, file) {
  const isPicture = PICTURES.includes(file?.type ?? "");
  const url = file && URL.createObjectURL(isPicture ? file : new Blob([file], { type: "application/octet-stream" }));
  group.messages.push({ ...message, time: new Date(), url, isPicture });
  group.messages.splice(0, group.messages.length - MAX_MESSAGES).forEach(forget);
}

/** @param {Group} group @param {string | File} content */
export async function sendMessage(group, content) {
  const id = ++lastId;
  if (typeof content === "string") {
    note(group, { id, text: content });
    return act(group.name, { type: "send", id, content: { text: content } });
  }
  if (content.size > MAX_FILE) throw new Error(`${content.name} is larger than 8 MiB`);
  const reader = new FileReader();
  await new Promise((onload, onerror) => Object.assign(reader, { onload, onerror }).readAsDataURL(content));
  note(group, { id, name: content.name }, content);
  const data = String(reader.result).split(",")[1] ?? "";
  act(group.name, {
    type: "send",
    id,
    content: { name: content.name, kind: content.type || "application/octet-stream", data },
  });
}

/** @param {string} type @param {(group: Group, news: any) => unknown} listener */
const onGroup = (type, listener) =>
  on(type, (news) => groups.has(news.group) && listener(/** @type {Group} */ (groups.get(news.group)), news));

onGroup("joined", (group, news) => {
  Object.assign(group, { codec: news.codec, problem: undefined, hasEnded: false });
  remember();
});
onGroup("left", (group, news) => {
  if (key.group === group.name) release(true);
  Object.assign(group, { codec: undefined, talker: undefined, problem: news.error });
  group.hasEnded ||= news.hasEnded;
  // A new watch is told again of an invitation that came before this news.
  if (news.hasEnded) watchInvitations(false);
  if (news.retry && !group.hasEnded) setTimeout(() => groups.get(group.name)?.problem && enter(group.name), 2000);
  remember();
});
onGroup("floor", (group, news) => {
  if (["taken", "idle", "granted"].includes(news.state)) group.talker = news.talker;
  if (group.name !== key.group || key.state === "up") return;
  if (news.state === "granted") {
    Object.assign(key, { state: "granted", until: news.seconds ? Date.now() + 1000 * news.seconds : 0 });
    tone("granted");
    transmit(true);
  } else if (news.state === "queued") {
    if (key.state !== "queued") tone("queued");
    Object.assign(key, { state: "queued", ahead: news.ahead });
  } else if (news.state === "ending") warn();
  else if (news.state === "denied" || news.state === "revoked") end(news.state, news.why);
  else if (news.state === "released" && ["granted", "ending", "queued"].includes(key.state))
    end("revoked", "the connection was too slow");
});
onGroup("message", (group, { from, content }) => {
  note(
    group,
    { from: from ?? { user: "unknown" }, text: content.text, name: content.name },
    content.text === null ? new Blob([octets(content.data)], { type: content.kind }) : undefined,
  );
  group.unread += Number(group.name !== radio.selected);
  tone("message");
});
onGroup("report", (group, { id, error, receivers }) =>
  Object.assign(group.messages.find((message) => message.id === id) ?? {}, { error, receivers }),
);
onGroup("moderating", (group, news) => (group.isModerating = news.on));
onGroup("waiting", (group, news) => (group.waiting = news.users));
on("problem", (news) => complain(news.error));
on("hearing", (news) => (radio.hearing = news.group));
on("welcome", rejoin);
on("closed", () => {
  release(true);
  for (const group of groups.values()) {
    Object.assign(group, { codec: undefined, talker: undefined });
    group.messages
      .filter((message) => message.id && !message.receivers)
      .forEach((message) => (message.error ??= "the connection was lost"));
  }
});

const { names = [], ended = [], ...preferences } = JSON.parse(sessionStorage.getItem("radio") ?? "{}");
Object.assign(radio, preferences);
for (const name of names) {
  const over = ended.includes(name) && { hasEnded: true, problem: "the session has ended" };
  groups.set(name, { name, messages: [], unread: 0, waiting: [], ...over });
}

/** The space bar is the key, except where the keyboard needs it for something else. @param {KeyboardEvent} event */
const isKey = (event) =>
  event.code === "Space" &&
  !(/** @type {Element} */ (event.target).closest("input, select, textarea, summary, audio, .emergency"));

addEventListener("keydown", (event) => {
  if (!isKey(event) || !radio.selected) return;
  event.preventDefault();
  if (!event.repeat) press(false, event.key);
});
addEventListener("keyup", (event) => {
  if (isKey(event) && radio.selected) event.preventDefault();
  if (key.by === event.key) release();
});
// Here and not on the button, which may have lost the focus or gone.
addEventListener("pointerup", (event) => key.by === `pointer ${event.pointerId}` && release(), true);
addEventListener("pointercancel", (event) => key.by === `pointer ${event.pointerId}` && release(true), true);
addEventListener("blur", () => release(true));
document.addEventListener("visibilitychange", () => document.hidden && release(true));
