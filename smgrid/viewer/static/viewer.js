// The controls, and the view that the address holds.

import { drawChart, shown, stamp } from "./chart.js";
import { ProductMap } from "./map.js";

const FRAME_MS = 180, POLL_MS = 500;
const $ = (id) => document.getElementById(id);
const node = (tag, properties, ...children) => {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
};
const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));
const address = (topic, query) => `api/${topic}?${new URLSearchParams(query)}`;
const view = { variable: "", slot: 0, place: "", period: null };
const scales = new Map();
let product, edition, map, chart, playing = false, mapWanted = false, mapBusy = null, seriesNumber = 0, saving;

function say(words) {
  Object.assign($("message"), { textContent: words, hidden: !words });
}

async function ask(topic, query = {}) {
  const answer = await fetch(address(topic, query)).catch(() => null);
  if (!answer?.ok) throw new Error("smgrid does not answer. See the terminal in which it was started.");
  const own = answer.headers.get("Smgrid-Edition");
  if (own && (edition ??= own) !== own) location.reload();  // the product was written again
  if (!answer.headers.get("Content-Type").includes("json")) return new Float32Array(await answer.arrayBuffer());
  const content = await answer.json();
  if (content.error) throw new Error(content.error);
  return content;
}

function nearestSlot(seconds) {
  const gaps = product.times.map((time) => Math.abs(time - seconds));
  return gaps.reduce((best, gap, slot) => (gap < gaps[best] ? slot : best), 0);
}

// The address

function save() {
  clearTimeout(saving);  // browsers limit how often an address may change
  saving = setTimeout(() => {
    const { lat, lng } = map.map.getCenter(), { variable, place, period } = view;
    const parts = { variable, time: stamp(product.times[view.slot]), ...(place && { place }),
      ...(period && { period: period.map(stamp).join("/") }),
      map: `${lat.toFixed(4)}/${lng.toFixed(4)}/${map.map.getZoom().toFixed(2)}` };
    history.replaceState(null, "", `#${new URLSearchParams(parts)}`.replace(/%(3A|2F|2C)/g, decodeURIComponent));
  }, 100);
}

async function restore() {
  const given = new URLSearchParams(location.hash.slice(1));
  const seconds = (words) => Date.parse(`${words}Z`) / 1000, isKnown = (name) => product.variables.some((each) => each.name === name);
  const period = (given.get("period") ?? "").split("/").map(seconds), time = seconds(given.get("time"));
  const [lat, lng, zoom] = (given.get("map") ?? "").split("/").map(parseFloat);
  view.variable = $("variable").value = isKnown(given.get("variable")) ? given.get("variable") : product.variables[0].name;
  view.period = period[0] < period[1] ? period : null;
  if (Number.isFinite(lat + lng + zoom)) map.map.setView([lat, lng], zoom, { animate: false });
  const place = given.get("place") ?? (product.points?.length === 1 || !map.isLocated ? "#0" : "");
  await Promise.all([showSlot(time ? nearestSlot(time) : product.first), place && showSeries(place)]);
}

// The map

function drawLegend(scale) {
  const { label, units } = product.variables.find((each) => each.name === view.variable);
  const painted = (element, background) => { element.style.background = background; return element; };
  const keys = scale.classes?.map(([, name, colour]) => node("div", {}, painted(node("i"), colour), name)) ?? [
    painted(node("div", { className: "bar" }), `linear-gradient(to right, ${scale.colours})`),
    node("div", { className: "ends" }, ...scale.limits.map((limit) => node("span", {}, shown(limit)))),
  ];
  $("legend").replaceChildren(node("b", {}, label), units ? ` (${units})` : "", ...keys);
}

/** One map is asked for at a time. Slots that the slider passes meanwhile are skipped. */
function showSlot(slot) {
  view.slot = $("slot").value = slot;
  mapWanted = true;
  return (mapBusy ??= loadMaps().catch(({ message }) => { say(message); playing = false; }).finally(() => { mapBusy = null; }));
}

async function loadMaps() {
  while (mapWanted) {
    mapWanted = false;
    const { variable, slot } = view, slow = setTimeout(say, 400, "Reading the map…");
    const [values, scale] = await Promise.all([ask("map", { variable, slot }), scales.get(variable) ?? ask("scale", { variable })])
      .finally(() => clearTimeout(slow));
    if (variable !== view.variable) continue;
    if (!scales.has(variable)) followProgress(variable).catch(({ message }) => say(message));
    scales.set(variable, scale);
    map.show(values, scale);
    drawLegend(scale);
    const [day, hour] = stamp(product.times[slot]).split("T");
    if (document.activeElement !== $("day")) $("day").value = day;
    $("hour").value = `${hour} UTC`;
    Object.assign($("map").dataset, { variable, slot });
    if ($("message").textContent.startsWith("Reading")) say("");
    chart?.redraw(false);
    save();
  }
}

async function followProgress(variable) {
  for (let waited = false; ; waited = true) {
    const { share, partial } = await ask("progress", { variable });
    if (variable === view.variable && waited && partial) showSlot(view.slot);
    if (share === 1) return waited && say("");
    say(`Building the overview, once: ${Math.floor(100 * share)}%`);
    await pause(POLL_MS);
  }
}

async function play() {
  playing = !playing;
  $("play").textContent = playing ? "Pause" : "Play";
  while (playing) await Promise.all([showSlot((view.slot + 1) % product.times.length), pause(FRAME_MS)]);
  $("play").textContent = "Play";
}

// The series

async function showSeries(place) {
  const number = ++seriesNumber, query = { place, variable: view.variable };
  const series = await ask("series", query).catch(({ message }) => say(message));
  if (!series || number !== seriesNumber) return;
  if (!$("message").textContent.startsWith("Building")) say("");
  view.place = place;
  $("place").value = place.startsWith("#") ? product.names?.[place.slice(1)] ?? "" : place;
  const empty = series.lines.every((line) => ["rain", "other"].includes(line.kind) || line.values.every((value) => value === null));
  $("where").textContent = series.title + (series.value === null ? "" : `: ${view.variable} ${shown(series.value)}`) + (empty ? " has no values" : "");
  Object.assign($("csv"), { href: address("csv", query), hidden: false });
  $("hint").hidden = false;
  map.mark(series.at);
  chart?.destroy();
  chart = drawChart($("chart"), product.times, series, view.period, {
    zoom: (period) => { view.period = period; save(); },
    pick: (seconds) => showSlot(nearestSlot(seconds)),
    now: () => product.times[view.slot],
  });
  save();
}

async function start() {
  product = await ask("product");
  document.title = `${product.title} · smgrid`;
  $("title").textContent = product.title;
  $("method").textContent = product.method;
  $("simulated").hidden = !product.simulated;
  for (const [label, timed] of [["Series", true], ["Maps", false]]) {
    const options = product.variables.filter((each) => each.timed === timed).map((each) => new Option(each.label, each.name));
    if (options.length) $("variable").append(node("optgroup", { label }, ...options));
  }
  $("sites").append(...(product.names ?? []).map((name) => new Option(name)));
  $("slot").max = product.times.length - 1;
  [$("day").min, $("day").max] = [0, -1].map((end) => stamp(product.times.at(end)).slice(0, 10));

  map = new ProductMap($("map"), product, showSeries);
  map.map.on("moveend", save).on("mouseout", () => { $("hover").hidden = true; });
  map.map.on("mousemove", ({ latlng }) => {
    const value = map.valueAt(latlng), named = scales.get(view.variable)?.classes?.find(([code]) => code === value);
    const lon = ((latlng.lng + 540) % 360) - 180, words = Number.isNaN(value) ? "" : `: ${named?.[1] ?? shown(value)}`;
    Object.assign($("hover"), { value: `${latlng.lat.toFixed(3)}, ${lon.toFixed(3)}${words}`, hidden: !map.isLocated });
  });
  $("slot").oninput = () => showSlot($("slot").valueAsNumber);
  $("day").onchange = () => $("day").value && showSlot(nearestSlot($("day").valueAsNumber / 1000 + (product.times[view.slot] % 86400)));
  $("play").onclick = play;
  $("variable").onchange = () => {
    view.variable = $("variable").value;
    showSlot(view.slot);
    if (view.place) showSeries(view.place);
  };
  $("find").onsubmit = (event) => { event.preventDefault(); showSeries($("place").value.trim()); };
  addEventListener("hashchange", restore);
  new ResizeObserver(() => chart?.fit()).observe($("chart"));
  await Promise.all([restore(), ask("outlines").then((kinds) => map.addOutlines(kinds))]);
  document.body.dataset.ready = "true";
}

start().catch(({ message }) => say(message));
