// The heat map. Cells come as shares of each dimension: a low and a high end for each in turn.

import { $, api, html, show, svg } from "./common.js";

/** As a share of the picture. */
const THINNEST = 0.008;

let service = "";
let data = { dimensions: [], cells: [], reads: [], replicas: [] };
/** The shares in view, across and up. */
let view = [[0, 1], [0, 1]];
/** The box being dragged, as two corners in shares of the picture. */
let drag = null;

const axes = () => (data.dimensions.length > 1 ? ["across", "up"] : ["across"]).map((id) => $(id).selectedIndex);
const path = () => `services/${encodeURIComponent(service)}`;

export async function refreshMap(/** @type {string} */ name) {
  const fetched = await api(`services/${encodeURIComponent(name)}/cells`);
  if (name !== service || String(fetched.dimensions) !== String(data.dimensions)) {
    // A map has longitude across.
    const across = Math.max(0, fetched.dimensions.findIndex((dimension) => /^(lon|lng|x$)/i.test(dimension)));
    for (const [id, chosen] of [["across", across], ["up", across ? 0 : 1]]) {
      $(id).replaceChildren(...fetched.dimensions.map((dimension) => html("option", {}, dimension)));
      $(id).selectedIndex = chosen;
    }
    $("region").value = $("invalidate").querySelector("output").value = "";
    $("region").placeholder = `drag a box, or type ${fetched.dimensions.map((dimension) => `${dimension}=LOW..HIGH`)}`;
  }
  [service, data] = [name, fetched];
  if (!drag) await draw();
}

/** The shares around the replicas and all but the coldest cells. */
function fit(/** @type {number} */ axis) {
  const hottest = Math.max(...data.cells.map(density));
  const shown = [...data.replicas, ...data.cells.filter((cell) => density(cell) > hottest / 100)];
  if ($("whole").checked || !shown.length) return [0, 1];
  const low = Math.min(...shown.map((it) => it.shares[2 * axis]));
  const high = Math.max(...shown.map((it) => it.shares[2 * axis + 1]));
  const margin = Math.max(high - low, 1e-9) / 4;
  return [Math.max(0, low - margin), Math.min(1, high + margin)];
}

const density = (cell) => cell.heat / axes().reduce((size, axis) => size * Math.max(1e-9, cell.shares[2 * axis + 1] - cell.shares[2 * axis]), 1);

function box(/** @type {number[]} */ shares) {
  const [[left, right], [bottom, top] = [0, 1]] = axes().map((axis, side) =>
    [0, 1].map((end) => Math.min(1, Math.max(0, (shares[2 * axis + end] - view[side][0]) / (view[side][1] - view[side][0])))),
  );
  // A cell for one value of a dimension has no width there.
  const visible = (low, high) => {
    const [middle, half] = [(low + high) / 2, Math.max(high - low, THINNEST) / 2];
    return [middle - half, middle + half];
  };
  const [[x1, x2], [y1, y2]] = [visible(left, right), visible(1 - top, 1 - bottom)];
  return rectangle([x1, y1], [x2, y2]);
}

function rectangle([x1, y1], [x2, y2]) {
  const percent = (share) => `${(100 * share).toFixed(2)}%`;
  return { x: percent(Math.min(x1, x2)), y: percent(Math.min(y1, y2)), width: percent(Math.abs(x2 - x1)), height: percent(Math.abs(y2 - y1)) };
}

async function draw() {
  const map = $("map");
  map.classList.toggle("strip", data.dimensions.length < 2);
  $("up-label").hidden = data.dimensions.length < 2;
  const note = (text) => svg("text", { x: "50%", y: "50%", "text-anchor": "middle" }, text);
  if (!data.dimensions.length) {
    return show(map, note("This service has no dimensions, so it has no cells."));
  }
  view = axes().map(fit);
  const { bounds } = await regionOf([0, 0], [1, 1]);
  if (drag) return;
  const hottest = Math.max(...data.cells.map(density));
  const cell = (it) =>
    svg("rect", { ...box(it.shares), class: "cell", "fill-opacity": (0.6 * Math.sqrt(density(it) / hottest)).toFixed(2) },
      svg("title", {}, `${it.region}: heat ${it.heat.toFixed(0)}`));
  const replica = (it) =>
    svg("rect", { ...box(it.shares), class: "replica", tabindex: 0, role: "button", "aria-label": `Replica ${it.region}`, "data-region": it.region },
      svg("title", {}, `Replica of ${it.operation ?? "a cell"}: ${it.region}`));
  const read = (shares) => svg("rect", { ...box(shares), class: "read" });
  const focused = map.contains(document.activeElement) && document.activeElement.dataset.region;
  const isEmpty = !data.cells.length && !data.replicas.length;
  show(map, ...data.cells.map(cell), ...data.reads.map(read), ...data.replicas.map(replica), ...labels(bounds), ...(isEmpty ? [note("No reads have come here lately.")] : []));
  [...map.children].find((it) => focused && it.dataset.region === focused)?.focus();
}

/** The ends of each axis. Text has no scale, so there each value is named where it lies. */
function labels(/** @type {{dimension: string, low: string, high: string}[]} */ bounds) {
  const label = (text, place) => svg("text", { class: "label", ...place }, text);
  return axes().flatMap((axis, side) => {
    const { dimension, low, high } = bounds[axis];
    const at = (share) => (side ? { x: 5, y: `${100 - 100 * share}%`, dy: share > 0.9 ? 14 : share < 0.1 ? -22 : -5 }
      : { x: `${100 * share}%`, y: "100%", dx: share > 0.9 ? -5 : 5, dy: -5, "text-anchor": share > 0.9 ? "end" : "start" });
    if (!high.includes("\u{10FFFF}")) return [label(`${dimension} ${low}`, at(0)), label(high, at(1))];
    const value = (it) => it.region.split(`${dimension}=`)[1]?.match(/^"(.*?)"(,|$)/)?.[1];
    const named = new Map(data.cells.filter(value).map((it) => [value(it), it.shares[2 * axis]]));
    return [...named].slice(0, 12).map(([text, share]) => label(text, at((share - view[side][0]) / (view[side][1] - view[side][0]))));
  });
}

/** The router turns shares into values, since only it knows how each dimension is written. */
async function regionOf([x1, y1], [x2, y2]) {
  const shares = data.dimensions.flatMap(() => [0, 1]);
  const sides = [[Math.min(x1, x2), Math.max(x1, x2)], [1 - Math.max(y1, y2), 1 - Math.min(y1, y2)]];
  axes().forEach((axis, side) => shares.splice(2 * axis, 2, ...sides[side].map((at) => view[side][0] + at * (view[side][1] - view[side][0]))));
  return api(`${path()}/region?shares=${shares}`);
}

function pointer(/** @type {PointerEvent} */ event) {
  const { left, top, width, height } = $("map").getBoundingClientRect();
  return [(event.clientX - left) / width, (event.clientY - top) / height].map((share) => Math.min(1, Math.max(0, share)));
}

function choose(/** @type {string=} */ region) {
  if (!region) return;
  $("region").value = region;
  $("region").focus();
}

$("map").onpointerdown = (event) => {
  if (!data.dimensions.length || event.button) return;
  drag = { from: pointer(event), region: event.target.dataset.region };
  $("map").setPointerCapture(event.pointerId);
};
$("map").onpointermove = (event) => {
  if (!drag) return;
  $("map").querySelector(".chosen")?.remove();
  $("map").append(svg("rect", { ...rectangle(drag.from, pointer(event)), class: "chosen" }));
};
$("map").onpointerup = async (event) => {
  const [ended, to] = [drag, pointer(event)];
  drag = null;
  if (ended) choose(Math.hypot(to[0] - ended.from[0], to[1] - ended.from[1]) < 0.01 ? ended.region : (await regionOf(ended.from, to)).region);
};
$("map").onpointercancel = () => (drag = null);
$("map").onkeydown = (event) => {
  if (event.key !== "Enter" && event.key !== " ") return;
  event.preventDefault();
  choose(event.target.dataset.region);
};
for (const id of ["across", "up", "whole"]) $(id).onchange = draw;
