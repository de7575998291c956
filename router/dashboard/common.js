// Calls to the admin API, and the making of elements. Text only ever becomes text nodes.

export const $ = (id) => document.getElementById(id);

/** @returns {Promise<any>} the reply's JSON. An error has the router's message, and its `status`. */
export async function api(/** @type {string} */ path, method = "GET", /** @type {object=} */ body) {
  const headers = { Authorization: `Bearer ${(sessionStorage.token ?? "").replace(/[^ -~]/g, "?")}` };
  const signal = AbortSignal.timeout(method === "GET" ? 10_000 : 70_000);
  const reply = await fetch(`v1/${path}`, { method, headers, signal, body: body && JSON.stringify(body) }).catch(() => {
    throw new Error("The router does not answer; check that it is running.");
  });
  const json = await reply.json().catch(() => ({ error: `The router answered ${reply.status}.` }));
  if (!reply.ok) throw Object.assign(new Error(json.error), { status: reply.status });
  return json;
}

/** @param {Element} element @param {Record<string, string | number>} attributes @param {(Node | string)[]} children */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @typedef {(tag: string, attributes?: Record<string, string | number>, ...children: (Node | string)[]) => Element} Maker */
/** @type {Maker} */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
/** @type {Maker} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves what is unchanged alone, so that a selection or the focus in it survives. */
export function show(/** @type {Element} */ parent, /** @type {Element[]} */ ...children) {
  const old = parent.children;
  if (old.length !== children.length || children.some((child, index) => !child.isEqualNode(old[index]))) {
    parent.replaceChildren(...children);
  }
}

/** @param {string[]} headings @param {string[][]} rows @param {string} empty */
export function table(headings, rows, empty) {
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  return rows.length
    ? html("table", {}, row("th", headings), ...rows.map((cells) => row("td", cells)))
    : html("p", { class: "quiet" }, empty);
}

export const number = (/** @type {number} */ value) => value.toLocaleString("en", { maximumSignificantDigits: 12 });
export const ms = (/** @type {number} */ value) => `${value.toFixed(value < 10 ? 1 : 0)} ms`;
