"use strict";
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const COLOURS = ["#1f77b4", "#2ca02c", "#9467bd", "#17becf", "#e377c2", "#bcbd22", "#393b79", "#8c564b"];
const SHADES = ["#fcd9a8", "#f7a660", "#e0592a", "#993019", "#222"];
const GHOST = "#d0006f";
const MARGIN = { left: 58, right: 8, top: 8, bottom: 32 };

function unpack(columns) {
  return Object.fromEntries(Object.entries(columns).map(([name, text]) => {
    const binary = atob(text.slice(1)), bytes = new Uint8Array(binary.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
    return [name, new (text[0] === "f" ? Float32Array : Int32Array)(bytes.buffer)];
  }));
}

const dots = unpack(data.dots), points = unpack(data.points), links = unpack(data.links), ghosts = unpack(data.ghosts);
const scans = data.labels.length, isotropic = data.axes[0] === "x";
let view = null, marked = [], timer = null, pending = false;

function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) { low = Math.min(low, value); high = Math.max(high, value); }
  return low < high ? [low, high] : values.length ? [low - 1, high + 1] : [0, 1];
}

// The first index below `count` whose key is at least `value`.
function firstAtLeast(count, key, value) {
  let low = 0, high = count;
  while (low < high) { const middle = (low + high) >> 1; if (key(middle) < value) low = middle + 1; else high = middle; }
  return low;
}

function ticks([a, b], count, least = 0) {
  const low = Math.min(a, b), high = Math.max(a, b), rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough)), found = [];
  const step = Math.max(least, power * [1, 2, 5, 10].find((factor) => factor * power >= rough));
  for (let i = Math.ceil(low / step); i * step <= high && found.length < 30; i++) found.push(+(i * step).toPrecision(12));
  return found;
}

function plotSize(canvas) {
  return [canvas.clientWidth - MARGIN.left - MARGIN.right, canvas.clientHeight - MARGIN.top - MARGIN.bottom];
}

// Clear the canvas and draw its axes. Returns the pen, clipped to the plot, and the maps from data to pixels.
function axes(canvas, xRange, yRange, names, { whole = false, label = String } = {}) {
  const ratio = window.devicePixelRatio || 1, [width, height] = plotSize(canvas);
  canvas.width = canvas.clientWidth * ratio;
  canvas.height = canvas.clientHeight * ratio;
  const pen = canvas.getContext("2d");
  const x = (value) => MARGIN.left + width * (value - xRange[0]) / (xRange[1] - xRange[0]);
  const y = (value) => MARGIN.top + height * (yRange[1] - value) / (yRange[1] - yRange[0]);
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#555", strokeStyle: "#bbb", textAlign: "center" });
  for (const tick of ticks(xRange, width / 110, +whole)) pen.fillText(label(tick), x(tick), MARGIN.top + height + 13);
  pen.fillText(names[0], MARGIN.left + width / 2, MARGIN.top + height + 28);
  pen.textAlign = "right";
  for (const tick of ticks(yRange, height / 40, +whole)) pen.fillText(tick, MARGIN.left - 4, y(tick) + 4);
  pen.textAlign = "left";
  pen.fillText(names[1], MARGIN.left + 4, MARGIN.top + 12);
  pen.rect(MARGIN.left, MARGIN.top, width, height);
  pen.stroke();
  pen.clip();
  return { pen, x, y };
}

function stroke(pen, path, colour, width) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.stroke(path);
}

function fitView([xLow, xHigh], [yLow, yHigh], room) {
  const [width, height] = plotSize($("map"));
  const units = [room * (xHigh - xLow) / width, room * (yHigh - yLow) / height];
  view = { centre: [(xLow + xHigh) / 2, (yLow + yHigh) / 2], unit: isotropic ? units.map(() => Math.max(...units)) : units };
}

const wholeView = () => fitView(extent(dots.x), extent(dots.y), 1.06);
const upward = () => ($("flip").checked ? -1 : 1);

function shownScans() {
  const last = +$("time").value;
  return [Math.max(0, last + 1 - +$("trail").value), last];
}

function shownRange(count, scanOf) {
  const [first, last] = shownScans();
  return [firstAtLeast(count, scanOf, first), firstAtLeast(count, scanOf, last + 1)];
}

function drawTracks(pen, x, y, thin) {
  const [first, last] = shownScans(), paths = COLOURS.map(() => new Path2D()), ends = [];
  for (let i = 0; i < points.x.length; i++) {
    if (points.scan[i] < first || points.scan[i] > last) continue;
    const path = paths[points.track[i] % COLOURS.length];
    if (points.scan[i] > first && points.track[i - 1] === points.track[i]) path.lineTo(x(points.x[i]), y(points.y[i]));
    else path.moveTo(x(points.x[i]), y(points.y[i]));
    if (points.scan[i] === last) ends.push(i);
  }
  pen.globalAlpha = 0.65;
  paths.forEach((path, i) => stroke(pen, path, COLOURS[i], thin ? 1 : 4));
  pen.globalAlpha = 1;
  for (const i of ends) {
    pen.fillStyle = COLOURS[points.track[i] % COLOURS.length];
    pen.fillRect(x(points.x[i]) - 3, y(points.y[i]) - 3, 6, 6);
    if (ends.length <= 200) pen.fillText(points.track[i], x(points.x[i]) + 6, y(points.y[i]) - 5);
  }
}

function drawLinks(pen, x, y, thin) {
  const [low, high] = shownRange(links.end.length, (i) => dots.scan[links.end[i]]), paths = SHADES.map(() => new Path2D());
  for (let i = low; i < high; i++) {
    const path = paths[Math.min(SHADES.length - 1, Math.floor(links.probability[i] * SHADES.length))];
    path.moveTo(x(dots.x[links.start[i]]), y(dots.y[links.start[i]]));
    path.lineTo(x(dots.x[links.end[i]]), y(dots.y[links.end[i]]));
  }
  paths.forEach((path, i) => stroke(pen, path, SHADES[i], thin ? 0.3 : 0.9));
}

function drawGhosts(pen, x, y, thin) {
  const [first, last] = shownScans(), path = new Path2D(), radius = thin ? 1 : 3;
  let shown = 0;
  ghosts.dot.forEach((dot, i) => {
    if (dots.scan[dot] < first || dots.scan[dot] > last) return;
    const joined = ghosts.ghost[i - 1] === ghosts.ghost[i] && dots.scan[ghosts.dot[i - 1]] >= first;
    const from = joined ? ghosts.dot[i - 1] : dot;
    path.moveTo(x(dots.x[from]), y(dots.y[from]));
    path.lineTo(x(dots.x[dot]), y(dots.y[dot]));
    path.rect(x(dots.x[dot]) - radius, y(dots.y[dot]) - radius, 2 * radius, 2 * radius);
    shown++;
  });
  stroke(pen, path, GHOST, thin ? 0.5 : 1);
  return shown;
}

function drawMap() {
  const canvas = $("map"), size = plotSize(canvas), sign = [1, upward()];
  const ranges = [0, 1].map((i) => [-1, 1].map((side) => data.origin[i] + view.centre[i] + side * sign[i] * view.unit[i] * size[i] / 2));
  const plot = axes(canvas, ...ranges, data.axes), pen = plot.pen;
  const x = (value) => plot.x(value + data.origin[0]), y = (value) => plot.y(value + data.origin[1]);
  const [low, high] = shownRange(dots.x.length, (i) => dots.scan[i]), thin = high - low > 20000, now = +$("time").value;
  for (let i = low; i < high && $("show-dots").checked; i++) {
    const side = dots.scan[i] === now ? 4 : thin ? 1 : 2.5;
    if (i === low || dots.scan[i] !== dots.scan[i - 1]) pen.fillStyle = dots.scan[i] === now ? "#444" : "#b4b4b4";
    pen.fillRect(x(dots.x[i]) - side / 2, y(dots.y[i]) - side / 2, side, side);
  }
  if ($("show-tracks").checked) drawTracks(pen, x, y, thin);
  if ($("show-links").checked) drawLinks(pen, x, y, thin);
  canvas.dataset.ghosts = $("show-ghosts").checked ? drawGhosts(pen, x, y, thin) : 0;
  pen.fillStyle = "#c00";
  for (const i of marked) {
    const ring = new Path2D();
    ring.arc(x(dots.x[i]), y(dots.y[i]), 8, 0, 2 * Math.PI);
    stroke(pen, ring, "#c00", 1.5);
    pen.fillText(`row ${dots.row[i]}`, x(dots.x[i]) + 11, y(dots.y[i]) + 4);
  }
  canvas.dataset.shown = high - low;
}

function polyline(xs, ys, x, y) {
  const path = new Path2D();
  xs.forEach((value, i) => path.lineTo(x(value), y(ys[i])));
  return path;
}

const counts = new Array(scans).fill(0);
for (const scan of points.scan) counts[scan]++;

function drawCounts() {
  const top = 1.15 * extent(counts)[1] + 0.5, now = +$("time").value;
  const { pen, x, y } = axes($("counts"), [-0.5, scans - 0.5], [0, top], [data.clock, ""], { whole: true, label: (i) => data.labels[i] });
  stroke(pen, polyline(counts.flatMap((_, i) => [i - 0.5, i + 0.5]), counts.flatMap((n) => [n, n]), x, y), COLOURS[0], 1.5);
  stroke(pen, polyline([now, now], [0, top], x, y), "#c00", 1);
}

// The axis fits the kept samples. The early burn-in lies far below them.
function drawTraces() {
  const column = (name, wanted) => data.traces.flatMap((chain) => chain[name].filter((_, i) => wanted(chain.kept[i])));
  const kept = column("log_weight", Boolean), [low, high] = extent(kept.length ? kept : column("log_weight", () => true));
  const range = [low - (high - low), high + 0.7 * (high - low)];
  const { pen, x, y } = axes($("traces"), extent(column("iteration", () => true)), range, ["iteration", ""]);
  const [from, to] = extent(column("iteration", Boolean));
  pen.fillStyle = "#f0f0f0";
  if (kept.length) pen.fillRect(x(from), MARGIN.top + 1, x(to) - x(from), y(range[0]) - MARGIN.top - 2);
  data.traces.forEach((chain, i) => stroke(pen, polyline(chain.iteration, chain.log_weight, x, y), COLOURS[i % COLOURS.length], 0.8));
}

function draw() {
  pending = false;
  $("now").textContent = `${data.clock} ${data.labels[+$("time").value]}`;
  drawMap();
  drawCounts();
}

function redraw() {
  if (!pending) requestAnimationFrame(draw);
  pending = true;
}

function play(on) {
  clearInterval(timer);
  $("play").textContent = on ? "Pause" : "Play";
  if (on && +$("time").value === scans - 1) $("time").value = 0;
  timer = on ? setInterval(() => { $("time").stepUp(); redraw(); if (+$("time").value === scans - 1) play(false); }, 80) : null;
}

function showLink(link) {
  marked = [link.from_row, link.to_row, link.to_row_other].filter((row) => row !== null).map((row) => dots.row.indexOf(row));
  const span = extent(marked.map((i) => dots.scan[i]));
  $("time").value = span[1] + 4;
  $("trail").value = span[1] - span[0] < 12 ? 20 : 100;
  fitView(extent(marked.map((i) => dots.x[i])), extent(marked.map((i) => dots.y[i])), 10);
  redraw();
}

function add(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

function fillText() {
  const { summary, diagnostics, doubtful } = data, count = (name) => summary[name].toLocaleString("en");
  document.title = $("title").textContent = `Tracks in ${data.source}`;
  $("headline").textContent = `${count("tracks")} tracks from ${count("detections")} detections in ${count("scans")} scans, by the method ${summary.method}.`;
  const [track, clutter, echo, ghost] = ["track", "clutter", "echo", "ghost"].map((name) => data.fates[name].toLocaleString("en"));
  $("fates").textContent = `${track} detections went to tracks, ${clutter} to clutter, ${echo} to echoes and ${ghost} to ghosts.`;
  $("ghost-control").hidden = !ghosts.dot.length;
  for (const warning of summary.warnings) add($("warnings"), "p", warning);
  $("model").textContent = data.model;
  $("clock").textContent = data.clock;
  if (!doubtful?.length) $("doubt-note").textContent = doubtful ? "No link has a probability below 0.99." : "This method gives no link probabilities.";
  for (const link of doubtful ?? []) {
    const other = link.to_row_other === null ? "" : `${link.to_row_other} (${link.probability_other.toFixed(2)})`;
    const row = Object.assign(add($("doubtful"), "tr"), { tabIndex: 0, onclick: () => showLink(link) });
    row.onkeydown = (event) => { if (event.key === "Enter") showLink(link); };
    const when = data.labels[dots.scan[link.detection]];
    for (const cell of [link.track_id, when, `${link.from_row} → ${link.to_row}`, link.probability.toFixed(2), other]) add(row, "td", cell);
  }
  const { r_hat, ess } = diagnostics.log_weight ?? {};
  $("chains").hidden = !data.traces.length;
  $("diagnostics").textContent = `Samples from the grey part were kept. R-hat ${r_hat?.toFixed(2) ?? "unknown"}, effective sample size ${ess?.toFixed(0) ?? "unknown"}.`;
}

// The pointer's offset from the centre of the map, in the units of the data.
function offset(event) {
  const [width, height] = plotSize($("map"));
  return [(event.offsetX - MARGIN.left - width / 2) * view.unit[0], (MARGIN.top + height / 2 - event.offsetY) * view.unit[1] * upward()];
}

function describeNearest(event) {
  const at = offset(event).map((value, i) => value + view.centre[i]), [low, high] = shownRange(dots.x.length, (i) => dots.scan[i]);
  let nearest = -1, least = 10;
  for (let i = low; i < high; i++) {
    const distance = Math.hypot((dots.x[i] - at[0]) / view.unit[0], (dots.y[i] - at[1]) / view.unit[1]);
    if (distance < least) [nearest, least] = [i, distance];
  }
  if (nearest >= 0) $("pointer").textContent = `row ${dots.row[nearest]}, ${data.clock} ${data.labels[dots.scan[nearest]]}`;
}

$("map").onpointermove = (event) => {
  if (!event.buttons) return describeNearest(event);
  view.centre = [view.centre[0] - event.movementX * view.unit[0], view.centre[1] + event.movementY * view.unit[1] * upward()];
  redraw();
};
$("map").onwheel = (event) => {
  event.preventDefault();
  const factor = event.deltaY > 0 ? 1.25 : 0.8;
  view = { centre: offset(event).map((value, i) => view.centre[i] + value * (1 - factor)), unit: view.unit.map((unit) => unit * factor) };
  redraw();
};
for (const id of ["time", "trail", "show-dots", "show-tracks", "show-links", "show-ghosts", "flip"]) $(id).oninput = redraw;
$("play").onclick = () => play(timer === null);
$("reset").onclick = () => { marked = []; wholeView(); redraw(); };
window.onresize = () => { redraw(); drawTraces(); };

fillText();
$("time").max = scans - 1;
$("time").value = scans - 1;
if (dots.x.length > 20000 && scans > 100) $("trail").value = 100;
wholeView();
draw();
drawTraces();
