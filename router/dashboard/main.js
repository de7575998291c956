// Signs in, refreshes the page each second, and sends the forms.

import { $, api, html, show } from "./common.js";
import { refreshMap } from "./map.js";
import { record, refreshMeasurements, refreshTree, showService } from "./panels.js";

const main = document.querySelector("main");
let status = null;
const stylesheets = new Map();

/** A link may carry the token after its `#`, which no server is sent. */
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) sessionStorage.token = token;
  history.replaceState(null, "", location.pathname);
}

function warn(/** @type {string} */ text) {
  if ($("trouble").textContent !== text) $("trouble").textContent = text;
  $("trouble").hidden = !text;
}

async function refresh() {
  try {
    status = await api("status");
    [$("login").hidden, $("leave").hidden, main.hidden] = [true, false, false];
    main.classList.remove("stale");
    record(status.services);
    await draw();
    warn(status.parent && !status.parent.linked ? `There is no link to the parent: ${status.parent.error ?? "connecting"}` : "");
  } catch (error) {
    main.classList.add("stale");
    const isRefused = error.status === 401;
    if (isRefused && $("login").hidden) {
      [status, $("login").hidden, main.hidden] = [null, false, true];
      $("token").focus();
    }
    warn(!isRefused ? error.message : sessionStorage.token ? "The router refuses this token." : "");
  }
}

async function draw() {
  const mebibytes = (bytes) => (bytes / 2 ** 20).toFixed(0);
  document.title = `${status.name} · Cellway`;
  $("router").textContent = status.name;
  $("summary").textContent = `${status.observes ? "only observing " : ""}clients at ${status.listen}, holding ${mebibytes(status.held_bytes)} of ${mebibytes(status.budget_bytes)} MiB`;
  const service = status.services.find((it) => it.name === $("service").value) ?? status.services[0];
  show($("service"), ...status.services.map((it) => html("option", {}, it.name)));
  [$("picker").hidden, $("no-service").hidden] = [!service, !!service];
  document.querySelectorAll(".of-service").forEach((card) => (card.hidden = !service));
  if (!service) return;
  $("service").value = service.name;
  $("target").defaultValue = service.path;
  showService(status, service);
  await refreshMap(service.name);
}

/** Each has its own loop, so that an unreachable owner of measurements holds nothing else up. */
async function repeat(/** @type {() => any} */ step) {
  await Promise.resolve(document.hidden || step()).catch(() => {});
  setTimeout(repeat, 1000, step);
}

/** @param {string} id @param {() => Promise<string>} act returns what to say */
function onSubmit(id, act) {
  const [output, button] = [$(id).querySelector("output"), $(id).querySelector("button")];
  $(id).onsubmit = async (event) => {
    event.preventDefault();
    if (button.ariaDisabled) return;
    [button.ariaDisabled, output.value] = ["true", "…"];
    const [text, isBad] = await act().then((text) => [text, false], (error) => [error.message, true]);
    [button.ariaDisabled, output.value] = [null, text];
    output.classList.toggle("bad", isBad);
    output.classList.toggle("reply", id === "try" && !isBad);
  };
}

function receipt(/** @type {string} */ verb, { service, applied, missing, note }) {
  const text = `${verb} ${service} on ${applied.join(", ")}.${note ? ` Note: ${note}.` : ""}`;
  if (missing.length) throw new Error(`${text} Not confirmed by ${missing.join(", ")}.`);
  return text;
}

onSubmit("invalidate", async () => {
  const region = $("region").value;
  return receipt(`Invalidated ${region} of`, await api(`services/${encodeURIComponent($("service").value)}/invalidate`, "POST", { region }));
});

onSubmit("register", async () => {
  const toml = $("toml").value;
  const named = [...toml.matchAll(/stylesheet\s*=\s*(["'])(.*?)\1/g)].map(([, , name]) => [name, stylesheets.get(name.split("/").pop())]);
  const outcome = await api("services", "POST", { toml, stylesheets: Object.fromEntries(named) }).catch((error) => {
    throw new Error(error.message.replace("send its text in `stylesheets`", "open its file above"));
  });
  return receipt("Registered", outcome);
});

onSubmit("try", async () => {
  const lines = $("headers").value.split("\n").filter((line) => line.trim());
  if (lines.some((line) => !line.includes(":"))) throw new Error("A header has no colon; write each as Name: value.");
  const headers = lines.map((line) => [line.split(":")[0].trim(), line.slice(line.indexOf(":") + 1).trim()]);
  const reply = await api("try", "POST", { method: $("method").value, target: $("target").value, headers, body: $("body").value });
  const head = reply.headers.map(([name, value]) => `${name}: ${value}`).join("\n");
  return `${reply.status} in ${reply.ms.toFixed(1)} ms\n${head}\n\n${reply.body}${reply.is_cut ? "…" : ""}`;
});

$("files").onchange = async () => {
  for (const file of $("files").files) {
    if (/\.xslt?$/i.test(file.name)) stylesheets.set(file.name, await file.text());
    else $("toml").value = await file.text();
  }
};
$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = $("token").value.trim();
  refresh();
};
$("leave").onclick = () => {
  sessionStorage.clear();
  location.reload();
};
$("service").onchange = draw;
$("theme").onclick = () => {
  const root = document.documentElement.dataset;
  const isDark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.theme = root.theme = isDark ? "light" : "dark";
};
if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;

addEventListener("hashchange", takeToken);
takeToken();
await refresh();
[refresh, () => status && refreshTree(status.name), () => status && refreshMeasurements()].forEach(repeat);
