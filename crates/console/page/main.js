// The frame around the views: signing in, navigation, and the key that follows the user everywhere.

import * as directory from "./directory.js";
import * as dispatch from "./dispatch.js";
import { button, draw, field, h, notice, sentence, submit } from "./dom.js";
import { connect, identity, link, on, signIn } from "./link.js";
import * as nodes from "./nodes.js";
import { leave, radio, rejoin } from "./radio.js";
import * as recordings from "./recordings.js";
import * as talk from "./talk.js";
import { unmute, voice } from "./voice.js";

const VIEWS = [
  { name: "Talk", module: talk, seconds: 5, isForUsers: true },
  { name: "Dispatch", module: dispatch, seconds: 0.5 },
  { name: "Recordings", module: recordings, seconds: 3, isForUsers: true },
  { name: "Directory", module: directory, seconds: 5 },
  { name: "Nodes", module: nodes, seconds: 2 },
];

let [staleness, timer] = ["", 0];

const allowed = () => VIEWS.filter((view) => view.isForUsers || identity().role !== "user");
const current = () => allowed().find((view) => `#${view.name.toLowerCase()}` === location.hash) ?? VIEWS[0];

async function refresh() {
  const view = current();
  draw();
  if (link.state !== "open") return;
  staleness = await view.module.refresh().then(
    () => "",
    (/** @type {Error} */ error) => error.message,
  );
  clearTimeout(timer);
  timer = setTimeout(refresh, 1000 * (document.hidden ? 10 : view.seconds));
  draw();
}

function trouble() {
  if (link.state !== "open") return `Connecting to the server… ${link.problem && sentence(link.problem)}`;
  if (["disconnected", "failed"].includes(voice.state))
    return `Voice does not get through, and is tried again. Is UDP port ${location.port || 443} open?`;
  return sentence(notice.text || staleness || voice.problem);
}

function header() {
  const { user, nick, role, isFixed } = identity();
  const rename = (/** @type {any} */ { target }) => {
    sessionStorage.setItem("nick", target.value.trim());
    target.blur();
    rejoin();
  };
  const signOut = () => {
    [...radio.groups.keys()].forEach(leave);
    sessionStorage.clear();
    location.reload();
  };
  return h(
    "header",
    null,
    h("b.brand", null, h("img", { src: "/icon.svg", alt: "" }), "Talkburst"),
    h(
      "nav",
      null,
      allowed().map((view) =>
        h("a", { href: `#${view.name.toLowerCase()}`, "aria-current": view === current() && "page" }, view.name),
      ),
    ),
    h(
      "div.row.self",
      null,
      h("input", {
        value: nick,
        placeholder: isFixed ? user : "Your name",
        "aria-label": "Your name",
        title: `${user}, ${role}`,
        maxlength: 60,
        onchange: rename,
      }),
      link.token && button("Sign out", signOut),
    ),
  );
}

/** Away from the Talk view, the key stays within reach. */
function bar() {
  const group = radio.groups.get(radio.selected);
  if (!group || current() === VIEWS[0]) return null;
  const [title, detail] = talk.keyWords(group);
  const talker = [...radio.groups.values()].find((other) => other.talker && other.name === radio.hearing);
  return h(
    "footer",
    null,
    h(
      "span.grow",
      null,
      h("b", null, group.name),
      h(
        "small",
        null,
        talker?.talker ? `${talk.nameOf(talker.talker)} is talking in ${talker.name}` : (group.problem ?? detail),
      ),
    ),
    h("button.key", { ...talk.held(false), "data-state": radio.key.state }, title),
  );
}

function signInForm() {
  return h(
    "main",
    null,
    h(
      "form.panel.sign-in",
      { onsubmit: submit(({ token }) => signIn(token)) },
      h("h1.brand", null, h("img", { src: "/icon.svg", alt: "" }), "Talkburst"),
      field("Your token", { name: "token", type: "password", required: true, autofocus: true }),
      h(
        "small",
        null,
        'An administrator makes one with "talkburst credentials token". It is kept until this tab is closed.',
      ),
      link.problem && h("p.problem", { role: "alert" }, sentence(link.problem)),
      h("button.main", null, "Sign in"),
    ),
  );
}

function page() {
  if (link.state === "signing-in") return h("div", null, signInForm());
  const [view, words] = [current(), trouble()];
  return h(
    "div",
    null,
    header(),
    h(
      "div.notices",
      { role: "alert" },
      words && h("p.problem", null, words),
      voice.isMuted &&
        radio.selected &&
        h("p.problem", null, "The browser keeps this page silent. ", button("Turn sound on", unmute)),
    ),
    h("main", { "data-key": view.name }, view.module.view()),
    bar(),
  );
}

on("welcome", refresh);
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
for (const touch of ["pointerdown", "keydown"]) addEventListener(touch, () => voice.isMuted && unmute());
draw(page);
connect();
