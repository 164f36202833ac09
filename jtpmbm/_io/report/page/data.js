"use strict";
// The result's arrays, and the ways of looking things up in them.
// A dot is a detection, and a point is a track's place at one scan. Dots are in order of scan, and links of their ends.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);

function unpack(columns) {
  return Object.fromEntries(Object.entries(columns).map(([name, text]) => {
    const binary = atob(text.slice(1));
    const bytes = new Uint8Array(binary.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
    return [name, new (text[0] === "f" ? Float32Array : Int32Array)(bytes.buffer)];
  }));
}

const dots = unpack(data.dots);
const points = unpack(data.points);
const links = unpack(data.links);
const ghosts = unpack(data.ghosts);
const questions = data.questions ? unpack(data.questions) : { start: [], end: [] };
const divisions = data.divisions ? unpack(data.divisions) : { mother: [] };
const coordinates = Object.keys(data.origin);
const groups = data.groups.length ? data.groups : [{ first: 0, last: data.clock.times.length - 1 }];

const range = (low, high) => Array.from({ length: high - low }, (_, i) => low + i);

function extent(values) {
  let low = Infinity;
  let high = -Infinity;
  for (const value of values) {
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  return low <= high ? [low, high] : [0, 0];
}

// The first index from `low` up to `high` whose key is at least `value`. Keys must not fall.
function firstAtLeast(low, high, key, value) {
  while (low < high) {
    const middle = (low + high) >> 1;
    if (key(middle) < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

// The range of the indices below `count` whose keys are from `least` to `most`, which are whole numbers.
const between = (count, key, least, most) => [least, most + 1].map((value) => firstAtLeast(0, count, key, value));

function placesOf(array, value) {
  const found = [];
  for (let i = array.indexOf(value); i >= 0; i = array.indexOf(value, i + 1)) found.push(i);
  return found;
}

const dotsBetween = (first, last) => between(dots.scan.length, (i) => dots.scan[i], first, last);
const linksTo = (dot) => range(...between(links.end.length, (i) => links.end[i], dot, dot));
const linksFrom = (dot) => placesOf(links.start, dot);
const linkBetween = (start, end) => linksTo(end).find((i) => links.start[i] === start);
const chanceOf = (start, end) => links.probability[linkBetween(start, end)] ?? 0;
const byChance = (found) => found.sort((a, b) => links.probability[b] - links.probability[a]);
const groupOf = (scan) => groups[firstAtLeast(0, groups.length, (i) => groups[i].last, scan)];
const daughtersAt = (division) => [divisions.daughter[division], divisions.sister[division]];

const dotOfRow = new Int32Array(extent(dots.row)[1] + 1).fill(-1);
dots.row.forEach((row, dot) => { dotOfRow[row] = dot; });

// Each track by its number. Its points are those from `low` up to `high`, and it lasts from scan `first` to `last`.
const tracks = new Map();
points.track.forEach((id, i) => {
  if (!tracks.has(id)) tracks.set(id, { id, low: i, first: points.scan[i], dots: [], real: points.real[i], weakest: 1, daughters: [] });
  const track = Object.assign(tracks.get(id), { high: i + 1, last: points.scan[i] });
  if (points.dot[i] >= 0) track.dots.push(points.dot[i]);
});
for (const track of tracks.values()) {
  track.mother = tracks.get(points.mother?.[track.low]);
  track.mother?.daughters.push(track);
}
const trackOf = (dot) => tracks.get(dots.track[dot]);
links.made.forEach((made, i) => {
  const track = made && trackOf(links.end[i]);
  if (track) track.weakest = Math.min(track.weakest, links.probability[i]);
});

// A dot, and so many of its track's before and after it.
function alongTrack(dot, before, after) {
  const own = trackOf(dot)?.dots ?? [];
  const place = own.indexOf(dot);
  return place < 0 ? [dot] : own.slice(Math.max(0, place - before), place + after + 1);
}

function founderOf(track) {
  while (track.mother) track = track.mother;
  return track;
}

// A cell and all that descend from it, each mother before her daughters.
function descendants(track) {
  const found = [track];
  for (const member of found) found.push(...member.daughters);
  return found;
}

const number = (value) => value.toLocaleString("en");
const counted = (count, noun, plural = `${noun}s`) => `${number(count)} ${count === 1 ? noun : plural}`;
const percent = (chance) => (chance < 0.01 ? "under 1%" : chance > 0.99 ? "over 99%" : `${Math.round(100 * chance)}%`);
const rowName = (dot) => `row ${dots.row[dot]}`;

// As many decimals as the dots' coordinates hold, which are single floats.
const widest = Math.max(...coordinates.map((name) => extent(dots[name].filter((_, dot) => !dots.far?.[dot]))[1]));
const DECIMALS = Math.max(0, Math.min(20, 5 - Math.floor(Math.log10(widest || 1))));
const lengthText = (value) => `${+value.toFixed(DECIMALS)} ${data.unit}`.trim();

function placeText(dot) {
  const place = coordinates.map((name) => `${name} ${lengthText(data.origin[name] + dots[name][dot])}`).join(", ");
  return dots.width?.[dot] ? `${place}, box ${+dots.width[dot].toPrecision(4)} × ${+dots.height[dot].toPrecision(4)}` : place;
}
