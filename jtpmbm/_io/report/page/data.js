"use strict";
// The result's arrays, and the helpers that all parts of the page share.
// A dot is a detection, and a point is a track's place at one scan. Dots are in order of scan, and links of their ends.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const PAGE = 50; // lines of a list

function unpack(columns) {
  return Object.fromEntries(Object.entries(columns).map(([name, text]) => {
    const binary = atob(text.slice(1)), bytes = new Uint8Array(binary.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
    return [name, new (text[0] === "f" ? Float32Array : Int32Array)(bytes.buffer)];
  }));
}

const dots = unpack(data.dots), points = unpack(data.points), links = unpack(data.links), ghosts = unpack(data.ghosts);
const scans = data.labels.length, groups = data.groups.length ? data.groups : [{ first: 0, last: scans - 1 }];
const range = (low, high) => Array.from({ length: high - low }, (_, i) => low + i);

// The first index below `count` whose key is at least `value`.
function firstAtLeast(count, key, value) {
  let low = 0, high = count;
  while (low < high) { const middle = (low + high) >> 1; if (key(middle) < value) low = middle + 1; else high = middle; }
  return low;
}

const linksTo = (dot) => range(...[dot, dot + 1].map((end) => firstAtLeast(links.end.length, (i) => links.end[i], end)));
const linkBetween = (start, end) => linksTo(end).find((i) => links.start[i] === start);
const groupOf = (scan) => groups.findIndex((group) => scan <= group.last);

function linksFrom(dot) {
  const found = [];
  for (let i = links.start.indexOf(dot); i >= 0; i = links.start.indexOf(dot, i + 1)) found.push(i);
  return found;
}

// Each track by its number, with the range of its points, and each dot's track or 0.
const tracks = new Map(), trackOf = new Int32Array(dots.row.length);
points.track.forEach((id, i) => {
  if (!tracks.has(id)) tracks.set(id, { id, low: i, length: 0, real: points.real[i], weakest: 1 });
  const track = tracks.get(id);
  track.high = i + 1;
  if (points.dot[i] >= 0) { track.length++; trackOf[points.dot[i]] = id; }
});
links.made.forEach((made, i) => {
  const track = made && tracks.get(trackOf[links.end[i]]);
  if (track) track.weakest = Math.min(track.weakest, links.probability[i]);
});

const number = (value) => value.toLocaleString("en");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const percent = (chance) => (chance < 0.01 ? "under 1%" : chance > 0.99 ? "over 99%" : `${Math.round(100 * chance)}%`);
const when = (scan) => `${data.clock} ${data.labels[scan]}`;
const rowName = (dot) => `row ${dots.row[dot]}${dots.line ? ` (line ${dots.line[dot]} of the file)` : ""}`;
const dotName = (dot) => `${rowName(dot)}, ${when(dots.scan[dot])}, ${trackOf[dot] ? `track ${trackOf[dot]}` : "in no track"}`;

function add(parent, tag, text = "", properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }, properties));
}

function addRow(table, cells, action) {
  const row = add(table, "tr");
  for (const cell of cells) add(row, "td", cell);
  const onkeydown = (event) => { if (event.key === "Enter" && event.target === row) action(); };
  return action ? Object.assign(row, { tabIndex: 0, onclick: action, onkeydown }) : row;
}

// A table that shows its items a page at a time, and says how many there are. `line` gives an item's cells.
function pagedList(parent, headings, noun, line, action) {
  const table = add(add(parent, "div", "", { className: "scroll" }), "table"), head = add(add(table, "thead"), "tr");
  for (const heading of headings) add(head, "th", heading);
  const body = add(table, "tbody"), footer = add(parent, "div", "", { className: "controls" });
  const list = { items: [], page: 0, chosen: null };
  const turn = (text, step) => add(footer, "button", text, { onclick: () => { list.page += step; list.draw(); table.parentElement.scrollTop = 0; } });
  const status = add(footer, "span", "", { className: "note" }), back = turn("Earlier", -1), onward = turn("Later", 1);
  list.draw = () => {
    list.page = Math.max(0, Math.min(list.page, Math.ceil(list.items.length / PAGE) - 1));
    const low = list.page * PAGE, shown = list.items.slice(low, low + PAGE), count = list.items.length;
    const focused = [...body.rows].indexOf(document.activeElement);
    body.replaceChildren();
    for (const item of shown) addRow(body, line(item), () => action(item)).classList.toggle("chosen", item === list.chosen);
    body.rows[focused]?.focus({ preventScroll: true });
    status.textContent = (count > PAGE ? `${number(low + 1)} to ${number(low + shown.length)} of ` : "") + counted(count, noun);
    back.hidden = onward.hidden = count <= PAGE;
    [back.disabled, onward.disabled, table.hidden] = [!low, low + PAGE >= count, !count];
  };
  list.choose = (item) => {
    list.chosen = item;
    if (list.items.includes(item)) list.page = Math.floor(list.items.indexOf(item) / PAGE);
    list.draw();
    const row = body.querySelector(".chosen"), box = table.parentElement;
    if (row && (row.offsetTop < box.scrollTop + 30 || row.offsetTop > box.scrollTop + box.clientHeight - 30)) box.scrollTop = row.offsetTop - 60;
  };
  return list;
}

function openTab(name) {
  for (const other of ["review", "tracks", "lineage"]) {
    $(`tab-${other}`).ariaSelected = other === name;
    $(`panel-${other}`).hidden = other !== name;
  }
}
