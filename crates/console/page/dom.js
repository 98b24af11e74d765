// Drawing. Views make fresh elements, and the page takes on only what differs, so focus and typing survive.
// Every string becomes a text node or an attribute, and never markup.

const SHAPES = new Set(["svg", "rect", "text", "line", "title"]);

/** @typedef {Node | string | number | false | null | undefined} Child */

/** @type {WeakMap<Element, Record<string, unknown>>} */
const handlers = new WeakMap();

/**
 * @param {string} name A tag, and any classes after dots.
 * @param {Record<string, any> | null} [properties] Attributes, and handlers such as onclick.
 * @param {...(Child | Child[])} children
 * @returns {Element}
 */
export function h(name, properties, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = SHAPES.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  /** @type {Record<string, unknown>} */
  const own = {};
  if (classes.length) element.classList.add(...classes);
  for (const [key, value] of Object.entries(properties ?? {})) {
    if (key.startsWith("on")) own[key] = value;
    else if (key.startsWith("aria-") && value !== undefined) element.setAttribute(key, String(value));
    else if (value || value === 0 || (tag === "option" && value === ""))
      element.setAttribute(key, value === true ? "" : value);
  }
  handlers.set(Object.assign(element, own), own);
  for (const child of children.flat())
    element.append(child instanceof Node ? child : child || child === 0 ? String(child) : "");
  return element;
}

/** @param {Node} shown @param {Node} wanted */
function patch(shown, wanted) {
  const olds = [...shown.childNodes];
  const news = [...wanted.childNodes];
  olds.slice(news.length).forEach((old) => old.remove());
  news.forEach((fresh, index) => {
    const old = olds[index];
    if (!old) shown.appendChild(fresh);
    else if (old instanceof Text && fresh instanceof Text) {
      if (old.data !== fresh.data) old.data = fresh.data;
    } else if (
      old instanceof Element &&
      fresh instanceof Element &&
      old.tagName === fresh.tagName &&
      old.getAttribute("data-key") === fresh.getAttribute("data-key")
    ) {
      old
        .getAttributeNames()
        .filter((name) => !fresh.hasAttribute(name) && name !== "open")
        .forEach((name) => old.removeAttribute(name));
      for (const { name, value } of fresh.attributes)
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      Object.keys(handlers.get(old) ?? {}).forEach((key) => Object.assign(old, { [key]: null }));
      handlers.set(Object.assign(old, handlers.get(fresh)), handlers.get(fresh) ?? {});
      patch(old, fresh);
    } else old.replaceWith(fresh);
  });
}

let view = () => h("div");
let isDue = false;

/** Has the page drawn anew, once for all that has just changed. @param {() => Element} [root] */
export function draw(root) {
  view = root ?? view;
  if (isDue) return;
  isDue = true;
  queueMicrotask(() => {
    isDue = false;
    patch(/** @type {Element} */ (document.getElementById("page")), view());
  });
}

export const notice = { text: "", timer: 0 };

/** Shows a problem for a while. @param {unknown} problem */
export function complain(problem) {
  notice.text = sentence(problem instanceof Error ? problem.message : String(problem));
  clearTimeout(notice.timer);
  notice.timer = setTimeout(() => complain(""), 8000);
  if (!notice.text) clearTimeout(notice.timer);
  draw();
}

/** @param {string} text */
export const sentence = (text) => (/^\w+:/.test(text) ? text : text.charAt(0).toUpperCase() + text.slice(1));

/** A handler that gets a form's fields. @param {(fields: Record<string, string>, form: HTMLFormElement) => unknown} action */
export const submit = (action) => (/** @type {SubmitEvent} */ event) => {
  event.preventDefault();
  const form = /** @type {HTMLFormElement} */ (event.target);
  const fields = Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()]));
  Promise.resolve(action(fields, form))
    .catch(complain)
    .finally(() => draw());
};

/** @param {string} label @param {() => unknown} action @param {Record<string, any>} [properties] */
export const button = (label, action, properties) =>
  h(
    "button",
    {
      type: "button",
      onclick: () =>
        Promise.resolve(action())
          .catch(complain)
          .finally(() => draw()),
      ...properties,
    },
    label,
  );

/** @param {string} label @param {Record<string, any>} properties */
export const field = (label, properties) =>
  properties.type === "checkbox"
    ? h("label.check", null, h("input", properties), label)
    : h("label", null, label, h("input", { autocomplete: "off", ...properties }));

/** @param {string} label @param {string} name @param {Record<string, string>} options @param {string} [chosen] */
export const choice = (label, name, options, chosen) =>
  h(
    "label",
    null,
    label,
    h(
      "select",
      { name },
      Object.entries(options).map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
    ),
  );

/** A search box for `state.filter`. @param {string} label @param {{filter: string}} state */
export const search = (label, state) =>
  h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    value: state.filter,
    oninput: (/** @type {any} */ event) => {
      state.filter = event.target.value;
      draw();
    },
  });

/** @param {{filter: string}} state @param {...string} texts */
export const matches = (state, ...texts) =>
  texts.some((text) => text.toLowerCase().includes(state.filter.trim().toLowerCase()));

/** @param {string[]} header @param {(Child | Child[])[][]} rows @param {string} none What to say without rows. */
export function table(header, rows, none) {
  if (!rows.length) return h("p.empty", null, none);
  const line = (/** @type {(Child | Child[])[]} */ cells) =>
    h(
      "tr",
      null,
      cells.map((cell, index) => h("td", { "data-label": header[index] }, cell)),
    );
  return h(
    "table",
    null,
    h(
      "thead",
      null,
      h(
        "tr",
        null,
        header.map((name) => h("th", { scope: "col" }, name)),
      ),
    ),
    h("tbody", null, rows.map(line)),
  );
}

/** The words of an enum of the API, such as PRIORITY_RECEIVE_ONLY. @param {string} name @param {string} prefix */
export const word = (name, prefix) => name.replace(prefix, "").toLowerCase().replaceAll("_", " ");

/** @param {string} address */
export const short = (address) => address.replace(/^sips?:|^tel:|@.*/g, "");

/** @param {string} base64 */
export const octets = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
