// The socket to the console: signing in, calls to the API, and news. It reconnects by itself.

import { draw } from "./dom.js";

/** @typedef {{user: string, nick: string, role: string, isFixed: boolean}} Identity */

/** A long message travels as binary pieces and then an empty one, so that short ones pass it. */
const PIECE = 16 << 10;
/** How long the console may be silent: once the page is signed in, and before. */
const PATIENCE_SECONDS = [5, 20];

export const link = {
  /** @type {"connecting" | "open" | "signing-in"} */
  state: "connecting",
  problem: "",
  token: sessionStorage.getItem("token") ?? "",
};

/** @type {WebSocket | undefined} */
let socket;
let lastId = 0;
let retry = 0;
/** Counted and not timed, since a dialog holds up the page. */
let silentSeconds = 0;
/** The long requests so far, which go one at a time. */
let uploads = Promise.resolve();
/** @type {Map<number, {item: (item: any) => void, done: (error?: Error) => void}>} */
const calls = new Map();
/** @type {Map<string, ((news: any) => unknown)[]>} */
const listeners = new Map();

/** Besides the console's news, there is "closed". @param {string} type @param {(news: any) => unknown} listener */
export function on(type, listener) {
  listeners.set(type, [...(listeners.get(type) ?? []), listener]);
}

/** @param {any} news */
function announce(news) {
  if (news.type === "beat") return;
  listeners.get(news.type)?.forEach((listener) => listener(news));
  draw();
}

/** @param {object} request */
export function send(request) {
  const [own, text] = [socket, JSON.stringify(request)];
  if (link.state !== "open" || !own) return;
  if (text.length <= PIECE) own.send(text);
  else uploads = uploads.then(() => upload(own, new TextEncoder().encode(text)));
}

/** @param {WebSocket} own @param {Uint8Array<ArrayBuffer>} whole */
async function upload(own, whole) {
  for (let start = 0; start < whole.length + PIECE && own.readyState === WebSocket.OPEN; start += PIECE) {
    own.send(whole.subarray(start, start + PIECE));
    while (own.bufferedAmount > 4 * PIECE && own.readyState === WebSocket.OPEN)
      await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

function drop() {
  if (socket) Object.assign(socket, { onclose: null, onmessage: null }).close();
  link.state = link.state === "open" ? "connecting" : link.state;
  [...calls.values()].forEach((call) => call.done(new Error("the console cannot be reached")));
  clearTimeout(retry);
  announce({ type: "closed" });
}

export function connect() {
  drop();
  const own = (socket = new WebSocket(`${location.origin.replace("http", "ws")}/socket`));
  own.onopen = () => own.send(JSON.stringify({ token: link.token || null }));
  own.binaryType = "arraybuffer";
  silentSeconds = 0;
  let pieces = "";
  const decoder = new TextDecoder();
  own.onmessage = ({ data }) => {
    silentSeconds = 0;
    if (typeof data === "string") return announce(JSON.parse(data));
    pieces += decoder.decode(data, { stream: true });
    if (data.byteLength) return;
    const news = JSON.parse(pieces);
    pieces = "";
    announce(news);
  };
  own.onclose = () => {
    drop();
    if (link.state !== "signing-in") retry = setTimeout(connect, 500 + 1000 * Math.random());
  };
}

// A connection that dies in silence is not closed for minutes.
setInterval(() => {
  if (link.state !== "signing-in" && ++silentSeconds > PATIENCE_SECONDS[Number(link.state !== "open")]) connect();
}, 1000);

/** With "", it signs out. @param {string} token */
export function signIn(token) {
  sessionStorage.setItem("token", (link.token = token));
  link.state = "connecting";
  connect();
}

on("welcome", () => Object.assign(link, { state: "open", problem: "" }));
on("refused", (news) =>
  Object.assign(
    link,
    news.needsToken ? { state: "signing-in", problem: link.token && news.error } : { problem: news.error },
  ),
);
on("item", (news) => calls.get(news.id)?.item(news.item));
on("done", (news) => {
  calls.get(news.id)?.done(news.error && Object.assign(new Error(news.error), { code: news.code }));
  if (news.code === "Unauthenticated") connect();
});

/**
 * Calls a method that streams.
 * @param {string} method @param {object} body @param {(item: any) => void} item
 * @returns {{finished: Promise<void>, cancel: () => void}}
 */
export function stream(method, body, item) {
  const id = ++lastId;
  /** @type {Promise<void>} */
  const finished = new Promise((resolve, reject) => {
    if (link.state !== "open") return reject(new Error("the console cannot be reached"));
    calls.set(id, {
      item,
      done: (error) => {
        calls.delete(id);
        (error ? reject : resolve)(/** @type {any} */ (error));
      },
    });
    send({ type: "call", id, method, body });
  });
  return {
    finished,
    cancel: () => {
      send({ type: "cancel", id });
      calls.get(id)?.done();
    },
  };
}

/** @param {string} method @param {object} [body] @returns {Promise<any>} */
export async function call(method, body = {}) {
  let reply;
  await stream(method, body, (item) => (reply = item)).finished;
  return reply;
}

/** The most items of a list that the page fetches. */
export const MAX_LISTED = 5000;
/** Gate-2 comes before Gate-10. */
const ORDER = new Intl.Collator(undefined, { numeric: true });

/** @param {string} method @param {string} key @param {object} [body] @returns {Promise<any[]>} */
export async function list(method, key, body = {}) {
  const all = [];
  let pageToken = "";
  do {
    const page = await call(method, { ...body, pageSize: 1000, pageToken });
    all.push(...page[key]);
    pageToken = page.nextPageToken;
  } while (pageToken && all.length < MAX_LISTED);
  return all.sort((one, other) => ORDER.compare(one.name ?? "", other.name ?? ""));
}

/** Who this tab is. The token is read only to know what to show; the server checks it. @returns {Identity} */
export function identity() {
  let claims = { sub: "", role: "administrator" };
  try {
    const text = atob(link.token.split(".")[1].replaceAll("-", "+").replaceAll("_", "/"));
    claims = JSON.parse(new TextDecoder().decode(Uint8Array.from(text, (letter) => letter.charCodeAt(0))));
  } catch {
    // Without a token, every caller is an administrator.
  }
  const isFixed = claims.sub.includes(":");
  const nick = sessionStorage.getItem("nick") ?? (isFixed ? "" : `Guest ${guest}`);
  return { user: isFixed ? claims.sub : `sip:guest-${guest}@console.invalid`, nick, role: claims.role, isFixed };
}

// Not stored, since a duplicated tab would share it and replace the first.
const guest = String(1000 + Math.floor(9000 * Math.random()));
