// The charts, the tree and the tables.

import { $, api, html, ms, number, show, svg, table } from "./common.js";

const SAMPLES = 120;
/** For each service: its last counts, and a latency and a share for each second. */
const histories = new Map();

export function record(/** @type {any[]} */ services) {
  for (const now of services) {
    const { last = now, samples = [] } = histories.get(now.name) ?? {};
    const [hits, forwarded, time] = ["hits", "forwarded", "total_ms"].map((key) => now[key] - last[key]);
    const count = hits < 0 || forwarded < 0 ? 0 : hits + forwarded;
    samples.push(count ? { latency: time / count, offload: (100 * hits) / count } : null);
    histories.set(now.name, { last: now, samples: samples.slice(-SAMPLES) });
  }
}

/** @param {string} id @param {(number | undefined)[]} values @param {number} top @param {(value: number) => string} label @param {number=} target */
function chart(id, values, top, label, target) {
  const { width, height } = $(id).getBoundingClientRect();
  const left = 56;
  const x = (index) => width - 2 - ((values.length - 1 - index) * (width - left)) / Math.max(30, values.length);
  const y = (value) => height - 22 - (value / top) * (height - 32);
  const rule = (value, kind) => svg("line", { x1: left, x2: width, y1: y(value), y2: y(value), class: kind });
  const steps = values.map((value, index) => (value === undefined ? "" : `${values[index - 1] === undefined ? "M" : "L"}${x(index)} ${y(value)}h0`));
  const last = values.slice(-5).findLast((value) => value !== undefined);
  $(`${id}-now`).textContent = last === undefined ? "no requests" : label(last);
  show($(id),
    ...[0, top].flatMap((value) => [rule(value, "axis"), svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, label(value))]),
    svg("text", { x: left, y: height - 4 }, `${Math.max(30, values.length)} s ago`),
    svg("text", { x: width, y: height - 4, "text-anchor": "end" }, "now"),
    svg("path", { d: steps.join(""), class: "series" }),
    ...(target === undefined ? [] : [rule(target, "target"), svg("text", { x: left + 4, y: y(target) - 5, class: "label" }, `target ${ms(target)}`)]));
}

export function showService(status, service) {
  const { samples } = histories.get(service.name);
  const [latencies, shares] = ["latency", "offload"].map((key) => samples.map((sample) => sample?.[key]));
  const top = 1.2 * Math.max(1, service.target_latency_ms, ...latencies.map((value) => value ?? 0));
  chart("latency", latencies, top, ms, service.target_latency_ms);
  chart("offload", shares, 100, (share) => `${share.toFixed(0)}%`);

  const decisions = status.decisions.filter((it) => it.service === service.name).reverse();
  const decision = (it) => [`${Math.max(0, status.uptime_s - it.at_s).toFixed(0)}\u00a0s`, it.region ?? it.cell, it.step, it.reason];
  const none = status.observes
    ? "This router has --observe, so it only relays. Run cellway analyze to see what it would gain."
    : "None yet. A cell is replicated when it is hot, and its clients miss the target.";
  show($("decisions"), table(["ago", "cell", "step", "why"], decisions.map(decision), none));
  const reasons = Object.entries(service.reasons).sort((a, b) => b[1] - a[1]);
  show($("reasons"), table(["reason", "requests"], reasons.map(([why, count]) => [why, number(count)]), "None has been forwarded."));
}

/** Each router publishes its link to its parent as a measurement, so any router can draw the tree. */
export async function refreshTree(/** @type {string} */ here) {
  const { measurements, missing } = await api("measurements?match=*/cellway_link_ms{*&match=*/cellway_requests_per_s&within=2");
  const routers = new Map();
  const router = (name) => routers.get(name) ?? routers.set(name, { name }).get(name);
  for (const { id, value } of [...missing.map((id) => ({ id })), ...measurements]) {
    const [, name, parent] = id.match(/^([^/]*)\/(?:cellway_link_ms\{parent="(.*)"\})?/);
    Object.assign(router(name), parent ? { parent, link: value } : { rate: value });
  }
  const branch = (list) => html("ul", {}, ...list.map((it) => {
    routers.delete(it.name);
    const facts = [it.link !== undefined && ms(it.link), it.rate !== undefined && `${it.rate.toFixed(0)}/s`].filter(Boolean);
    return html("li", { class: it.name === here ? "here" : "" }, html("span", {}, it.name), " ",
      it.rate === undefined ? html("span", { class: "bad" }, "unreachable") : html("span", { class: "quiet" }, facts.join(", ")),
      branch([...routers.values()].filter((child) => child.parent === it.name)));
  }));
  show($("tree"), branch([...routers.values()].filter((it) => !routers.has(it.parent))));
}

export async function refreshMeasurements() {
  const query = new URLSearchParams({ match: $("pattern").value || "*", within: $("within").value || 0 });
  try {
    const { measurements, missing } = await api(`measurements?${query}`);
    const rows = [
      ...missing.map((id) => [id, "missing", "", "", ""]),
      ...measurements.map((it) => [it.id, number(it.value), `${number(it.low)} to ${number(it.high)}`, new Date(it.taken_at).toLocaleTimeString(), it.served_by]),
    ];
    const more = rows.length > 200 ? [html("p", { class: "quiet" }, `and ${rows.length - 200} more`)] : [];
    show($("measurements"), table(["id", "value", "true value", "taken", "served by"], rows.slice(0, 200), "None matches. Try *, or run: cellway measure put load 1"), ...more);
  } catch (error) {
    show($("measurements"), html("p", { class: "bad" }, error.message));
  }
}
