// Moving about the map, in space and in time.
const HINT = "Drag to pan, scroll to zoom, and click a track or a detection.";
let timer = null, pending = false, pointer = null, dragged = 0;

function draw() {
  pending = false;
  const followed = $("follow")?.checked && tracks.get(view.track);
  const point = followed && range(followed.low, followed.high).find((i) => points.scan[i] >= now());
  if (followed && point !== undefined) view.centre = plane().map((name) => points[name][point]);
  $("now").textContent = when(now());
  drawMap();
  drawCounts();
  describePointer();
}

function redraw() {
  if (!pending) requestAnimationFrame(draw);
  pending = true;
}

// The sides of the box around these dots or points, along the map's two axes.
const boundsOf = (table, indices) => plane().map((name) => extent(indices.map((i) => table[name][i])));

// Those of the chosen group, without the far ones unless it has no others.
function groupDots() {
  const { first, last } = groups[$("group").value || 0];
  const all = range(...[first, last + 1].map((scan) => firstAtLeast(dots.scan.length, (i) => dots.scan[i], scan)));
  const near = dots.far ? all.filter((dot) => !dots.far[dot]) : all;
  return near.length ? near : all;
}

// Show this box with so much room around it, but no less than `least` of the whole.
function fitView(bounds, room, least = 0) {
  const whole = boundsOf(dots, groupDots()).map(widened), size = plotSize($("map"));
  const units = bounds.map(([low, high], i) => {
    const all = whole[i][1] - whole[i][0], floor = plane()[i] === "scan" ? Math.min(12, all) : least * all;
    return (Math.max(Math.min(room * (high - low), 1.2 * Math.max(all, high - low)), floor) || all) / size[i];
  });
  view.centre = bounds.map(([low, high]) => (low + high) / 2);
  view.unit = plane()[0] === "scan" ? units : units.map(() => Math.max(...units));
  redraw();
}

function wholeView() {
  const shown = groupDots(), bounds = boundsOf(dots, shown);
  const margin = (name) => (dots.width && plane()[0] === "x" ? extent(shown.map((dot) => dots[name][dot] || 0))[1] / 4 : 0);
  fitView(bounds.map(([low, high], i) => [low - margin(["width", "height"][i]), high + margin(["width", "height"][i])]), 1.06);
}

function chooseGroup(index) {
  const { first, last } = groups[index];
  $("group").value = index;
  Object.assign($("time"), { min: first, max: last, value: last });
}

function play(on) {
  clearInterval(timer);
  $("play").textContent = on ? "Pause" : "Play";
  if (on && now() === +$("time").max) $("time").value = $("time").min;
  const stride = Math.ceil($("speed").value / 30);
  const advance = () => { $("time").value = now() + stride; redraw(); if (now() === +$("time").max) play(false); };
  timer = on ? setInterval(advance, 1000 * stride / $("speed").value) : null;
}

// Stop, and show the scans from a little before `first` to `last`.
function showScans(first, last) {
  play(false);
  chooseGroup(groupOf(first));
  $("time").value = last;
  $("trail").value = [10, 20, 100].find((trail) => trail >= now() - first + 4) ?? Infinity;
  const { top, bottom } = $("map").getBoundingClientRect();
  if (top < 0 || bottom > innerHeight) $("viewer").scrollIntoView({ block: "nearest" });
}

function showDots(marked, link = null) {
  Object.assign(view, { marked, link });
  const [first, last] = extent(marked.map((dot) => dots.scan[dot]));
  if ($("follow")) $("follow").checked = false;
  showScans(first, last + (dots.width ? 0 : 3));
  const bounds = boundsOf(dots, marked), side = dots.width && plane()[0] === "x" ? dots.height[marked[0]] / 4 || 0 : 0;
  fitView(bounds.map(([low, high]) => [low - side, high + side]), 5, 0.01);
}

// Zoom by this factor about a pixel's offset from the centre of the map.
function zoom(factor, [across, down] = [0, 0]) {
  pan(across * (1 - factor), down * (1 - factor));
  view.unit = view.unit.map((unit) => unit * factor);
}

function pan(across, down) {
  view.centre = [view.centre[0] + across * view.unit[0], view.centre[1] - down * view.unit[1] * upward()];
  redraw();
}

// The nearest of these dots or points within a few pixels of the pointer, or -1.
function nearest(table, low, high) {
  const at = pixelsOf(table), [first, last] = shownScans();
  let found = -1, least = 10;
  for (let i = low; i < high && pointer; i++) {
    if (table.scan[i] < first || table.scan[i] > last) continue;
    const [x, y] = at(i), distance = Math.hypot(x - pointer[0], y - pointer[1]);
    if (distance < least) [found, least] = [i, distance];
  }
  return found;
}

const nearestDot = () => nearest(dots, ...shownRange(dots.scan.length, (i) => dots.scan[i]));

function describePointer() {
  const dot = nearestDot(), idle = review.linking === null ? HINT : `Click the detection to link to row ${dots.row[review.linking]}, or press Escape.`;
  $("pointer").textContent = dot < 0 ? idle : dotName(dot);
}

function clickMap() {
  const dot = nearestDot(), point = nearest(points, 0, points.scan.length);
  if (review.linking !== null) return dot >= 0 && linkByHand(dot);
  const away = (table, i) => (i < 0 ? Infinity : Math.hypot(...pixelsOf(table)(i).map((value, axis) => value - pointer[axis])));
  const id = away(dots, dot) <= away(points, point) ? trackOf[dot] ?? 0 : points.track[point];
  if (dot >= 0 || point >= 0) showTrack(id, trackOf[dot] === id ? dot : -1, false);
}

const MAP_KEYS = {
  ArrowLeft: () => pan(-60, 0), ArrowRight: () => pan(60, 0), ArrowUp: () => pan(0, -60), ArrowDown: () => pan(0, 60),
  "+": () => zoom(0.7), "=": () => zoom(0.7), "-": () => zoom(1 / 0.7), 0: wholeView, " ": () => play(timer === null),
  ",": () => { $("time").value = now() - 1; redraw(); }, ".": () => { $("time").value = now() + 1; redraw(); },
};

function startNavigation() {
  const map = $("map");
  const locate = (event) => { const { left, top } = map.getBoundingClientRect(); return [event.clientX - left, event.clientY - top]; };
  map.onpointerdown = (event) => { [pointer, dragged] = [locate(event), 0]; };
  map.onpointermove = (event) => {
    const [before, here] = [pointer ?? locate(event), locate(event)];
    pointer = here;
    if (!event.buttons) return describePointer();
    dragged += Math.hypot(before[0] - here[0], before[1] - here[1]);
    pan(before[0] - here[0], before[1] - here[1]);
  };
  map.onpointerleave = () => { pointer = null; describePointer(); };
  map.onclick = (event) => { pointer = locate(event); if (dragged < 5) clickMap(); };
  map.onwheel = (event) => {
    event.preventDefault();
    const pixels = Math.max(-600, Math.min(600, event.deltaY * [1, 30, 400][event.deltaMode])), size = plotSize(map);
    zoom(Math.exp(pixels / 450), locate(event).map((value, i) => value - [MARGIN.left, MARGIN.top][i] - size[i] / 2));
  };
  map.onkeydown = (event) => {
    if (!MAP_KEYS[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    MAP_KEYS[event.key]();
  };
  for (const input of [$("time"), $("trail"), $("flip"), ...document.querySelectorAll("[id^=show-]")]) input.oninput = redraw;
  planes.forEach(([across, up], i) => add($("plane"), "option", `${up} over ${across === "scan" ? data.clock : across}`, { value: i }));
  data.groups.forEach((group, i) => add($("group"), "option", group.name, { value: i }));
  $("plane").oninput = () => (view.marked.length ? showDots(view.marked, view.link) : wholeView());
  $("group").oninput = () => { chooseGroup(+$("group").value); Object.assign(view, { marked: [], link: null }); wholeView(); };
  $("play").onclick = () => play(timer === null);
  $("speed").oninput = () => play(timer !== null);
  $("zoom-in").onclick = MAP_KEYS["+"];
  $("zoom-out").onclick = MAP_KEYS["-"];
  $("reset").onclick = wholeView;
  chooseGroup(0);
  $("flip").checked = Boolean(dots.width);
  if (dots.width) $("trail").value = 20;
  else if (dots.row.length > 20000 && scans > 100) $("trail").value = 100;
  if (dots.width && dots.row.length) $("time").value = dots.scan[dots.row.length >> 1];
  wholeView();
}
