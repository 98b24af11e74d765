// What the PoC Box has stored: play it here, save it, or replay it to a group.

import { button, h, matches, octets, search, short, table } from "./dom.js";
import { call, identity, list, MAX_LISTED, stream } from "./link.js";
import { enter, radio } from "./radio.js";

const MAX_ROWS = 100;
/** @type {Record<string, string>} */
const PLAYABLE = { opus: "audio/ogg", wav: "audio/wav" };

const state = { filter: "", recordings: /** @type {any[]} */ ([]), playing: { id: "", url: "" }, replaying: "" };

export async function refresh() {
  const { role, user } = identity();
  state.recordings = (
    await list("Recordings/ListRecordings", "recordings", role === "user" ? { mailbox: user } : {})
  ).reverse();
}

/** @param {string} id @param {string} type */
async function fetchFile(id, type) {
  /** @type {BlobPart[]} */
  const parts = [];
  await stream("Recordings/FetchRecording", { id }, (item) => parts.push(octets(item.data))).finished;
  return URL.createObjectURL(new Blob(parts, { type }));
}

/** @param {any} recording */
async function save({ id, fileName }) {
  const href = await fetchFile(id, "application/octet-stream");
  /** @type {HTMLElement} */ (h("a", { href, download: fileName })).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** The recorder talks in this user's name, so the user steps out meanwhile unless it may name another. @param {string} id */
async function replay(id) {
  const { role, user } = identity();
  const [name, isAnyone] = [radio.selected, role === "administrator"];
  if (!isAnyone && (await call("Sessions/GetSession", { name })).settings.type !== "SESSION_TYPE_CHAT")
    throw new Error("stepping out could end this call, so replaying to it takes an administrator's token");
  state.replaying = id;
  try {
    if (!isAnyone) await call("Sessions/LeaveSession", { name, user });
    await stream(
      "Recordings/ReplayRecording",
      { id, name, user: isAnyone ? "sip:replay@console.invalid" : user, nickName: "Replay" },
      () => {},
    ).finished;
  } finally {
    state.replaying = "";
    if (!isAnyone && radio.groups.has(name)) enter(name);
  }
}

/** @param {any} recording */
function row(recording) {
  const { id, startTime, session, talker, talkerNickName, duration, contentType, fileName } = recording;
  const type = !contentType && PLAYABLE[fileName.split(".").at(-1)];
  const play = async () => {
    URL.revokeObjectURL(state.playing.url);
    state.playing = { id, url: await fetchFile(id, type || "") };
  };
  return [
    new Date(startTime).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" }),
    session,
    talkerNickName || short(talker) || "Unknown",
    contentType
      ? "A message"
      : recording.state === "STATE_OPEN"
        ? "Going on"
        : `${parseFloat(duration ?? "0").toFixed(1)} s`,
    h(
      "div.row",
      { "data-key": id },
      state.playing.id === id
        ? h("audio", { src: state.playing.url, controls: true, autoplay: true })
        : type && button("Play", play),
      button("Save", () => save(recording)),
      identity().role !== "user" &&
        radio.selected &&
        button(state.replaying === id ? "Replaying…" : "Replay to group", () => replay(id), {
          title: `To ${radio.selected}`,
          disabled: Boolean(state.replaying),
        }),
    ),
  ];
}

export function view() {
  const shown = state.recordings.filter((recording) =>
    matches(state, recording.session, recording.talker, recording.talkerNickName),
  );
  return h(
    "section.panel",
    null,
    h(
      "div.row",
      null,
      h("h1.grow", null, "Recordings"),
      state.recordings.length > 0 && search("Find a group or a talker", state),
    ),
    table(
      ["When", "Group", "Talker", "Length", ""],
      shown.slice(0, MAX_ROWS).map(row),
      state.recordings.length
        ? "Nothing matches."
        : "Nothing is stored yet. Turn on Record for a group in the Directory.",
    ),
    shown.length > MAX_ROWS && h("p.empty", null, `The latest ${MAX_ROWS} of ${shown.length} are shown.`),
    state.recordings.length >= MAX_LISTED &&
      h("p.problem", null, `Only the oldest ${MAX_LISTED} are listed. "talkburst recording list" has them all.`),
  );
}
