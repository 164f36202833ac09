// Moving about the map, in space and in time.
const HINT = "Drag to pan, scroll to zoom, and click a track or a detection.";
const TRAILS = [1, 5, 10, 20, 100]; // periods
const SPEEDS = [2, 5, 12, 30, 120]; // periods a second
const QUICK_DOTS = 3000; // up to which the map is drawn afresh at every step of a drag
const SETTLING = 150; // milliseconds without a step, after which it is

let pending = null; // the drawing that the next frame will do
let snapshot = null; // of the map, while it is being moved
let playing = null;
let pointer = null;

function draw() {
  clearTimeout(snapshot?.timer);
  snapshot = null;
  if (view.following && choice.track) view.centre = placeAt(choice.track, view.scan);
  $("now").textContent = $("time").ariaValueText = scanText(view.scan);
  drawMap();
  drawCounts();
  describePointer();
}

function atNextFrame(drawing) {
  if (!pending) {
    requestAnimationFrame(() => {
      const due = pending;
      pending = null;
      due();
    });
  }
  if (pending !== draw) pending = drawing;
}

const redraw = () => atNextFrame(draw);

function drawSnapshot() {
  if (!snapshot) return;
  const { pen, box } = drawMapAxes();
  const scale = snapshot.unit[0] / view.unit[0];
  const [x, y] = projection()(...snapshot.centre);
  const ratio = snapshot.image.width / $("map").clientWidth;
  const size = [box[2] * scale, box[3] * scale];
  pen.drawImage(snapshot.image, ...box.map((value) => value * ratio), x - size[0] / 2, y - size[1] / 2, ...size);
}

// Change the centre or the scale. A full map moves as a picture, and is drawn afresh once it rests.
function moveView(change) {
  if (drawn.dots <= QUICK_DOTS || pending === draw) {
    Object.assign(view, change);
    return redraw();
  }
  if (!snapshot) {
    const { width, height } = $("map");
    const image = Object.assign(document.createElement("canvas"), { width, height });
    image.getContext("2d").drawImage($("map"), 0, 0);
    snapshot = { image, centre: view.centre, unit: view.unit };
  }
  Object.assign(view, change);
  clearTimeout(snapshot.timer);
  snapshot.timer = setTimeout(redraw, SETTLING);
  atNextFrame(drawSnapshot);
}

const shifted = (across, down) => [view.centre[0] + across * view.unit[0], view.centre[1] - down * view.unit[1] * upward()];

function pan(across, down) {
  follow(false);
  moveView({ centre: shifted(across, down) });
}

// Zoom by this factor about a pixel's offset from the centre of the map.
function zoom(factor, [across, down] = [0, 0]) {
  const centre = view.following ? view.centre : shifted(across * (1 - factor), down * (1 - factor));
  moveView({ centre, unit: view.unit.map((unit) => unit * factor) });
}

function follow(wanted) {
  view.following = wanted;
  if ($("follow")) $("follow").checked = wanted;
}

// The sides of the box around these dots or points, along the map's two axes.
const boundsOf = (table, indices) => plane().map((name) => extent(indices.map((i) => table[name][i])));

// Those of the shown group, without the far ones unless it has no others.
function groupDots() {
  const { first, last } = groupOf(view.scan);
  const all = range(...dotsBetween(first, last));
  const near = dots.far ? all.filter((dot) => !dots.far[dot]) : all;
  return near.length ? near : all;
}

// Show this box with so much room around it, but no less than the share `smallest` of the whole.
function fitView(bounds, room, smallest = 0) {
  const whole = boundsOf(dots, groupDots()).map(widened);
  const size = plotSize($("map"));
  const units = bounds.map(([low, high], i) => {
    const all = whole[i][1] - whole[i][0];
    const floor = plane()[i] === "time" ? Math.min(12 * period, all) : smallest * all;
    return (Math.max(Math.min(room * (high - low), 1.2 * Math.max(all, high - low)), floor) || all) / size[i];
  });
  view.centre = bounds.map(([low, high]) => (low + high) / 2);
  view.unit = plane()[0] === "time" ? units : units.map(() => Math.max(...units));
  redraw();
}

// The bounds of these dots, with the boxes around them.
function boundsOfDots(shown) {
  const margin = (name) => (showsBoxes() ? extent(shown.map((dot) => dots[name][dot] || 0))[1] / 4 : 0);
  return boundsOf(dots, shown).map(([low, high], i) => [low - margin(["width", "height"][i]), high + margin(["width", "height"][i])]);
}

function goToScan(scan) {
  const group = groupOf(scan);
  const isNewGroup = group !== groupOf(view.scan);
  view.scan = scan;
  $("group").value = groups.indexOf(group);
  Object.assign($("time"), { min: sliderTimes[group.first], max: sliderTimes[group.last], value: sliderTimes[scan] });
  if (isNewGroup) fillLists();
  redraw();
}

// The last scan of the shown group that is not after a place on the slider.
function scanAt(place) {
  const { first, last } = groupOf(view.scan);
  return Math.max(first, firstAtLeast(first, last + 1, (i) => sliderTimes[i], place + 1e-6 * period) - 1);
}

function step(scans) {
  const { first, last } = groupOf(view.scan);
  pause();
  goToScan(Math.max(first, Math.min(last, view.scan + scans)));
}

// Show a group as the page first does: all of its space, and as much of its time as can be read.
function wholeView(group = groupOf(view.scan)) {
  pause();
  follow(false);
  const [low, high] = dotsBetween(group.first, group.last);
  const isLong = high - low > MANY_DOTS && scanAfter(group.first, 100) < group.last;
  $("trail").value = dots.width ? 20 : isLong ? 100 : Infinity;
  goToScan(dots.width && low < high ? dots.scan[(low + high) >> 1] : group.last);
  fitView(boundsOfDots(groupDots()), 1.06);
}

function pause() {
  clearInterval(playing?.timer);
  playing = null;
  $("play").textContent = "Play";
}

// Play in the data's time, until a scan.
function play(until = groupOf(view.scan).last) {
  pause();
  if (view.scan >= until) goToScan(groupOf(view.scan).first);
  const from = sliderTimes[view.scan];
  const began = performance.now();
  function advance() {
    const scan = Math.min(until, scanAt(from + (performance.now() - began) / 1000 * $("speed").value * period));
    if (scan !== view.scan) goToScan(scan);
    if (scan >= until) pause();
  }
  playing = { until, timer: setInterval(advance, 25) };
  $("play").textContent = "Pause";
}

function playTrack(track) {
  goToScan(track.first);
  follow(true);
  if (track.first < track.last) play(track.last);
}

// Stop, and show the time from a little before scan `first` until scan `last`.
function showScans(first, last) {
  pause();
  goToScan(last);
  $("trail").value = TRAILS.find((trail) => trail >= Math.max(10, (times[last] - times[first]) / period + 4)) ?? Infinity;
}

// A detection by itself is shown with a few of its track's, which give the scale.
function showDots(marked) {
  const around = marked.length === 1 ? alongTrack(marked[0], 2, 2) : marked;
  const [first, last] = extent(marked.map((dot) => dots.scan[dot]));
  showScans(first, dots.width ? last : scanAfter(last, 3));
  fitView(boundsOfDots(around), 5, marked.length === 1 ? 0.05 : 0.01);
}

function showTracks(shown) {
  const daughters = shown.flatMap((track) => track.daughters.map(({ low }) => low));
  const places = [...shown.flatMap(({ low, high }) => range(low, high)), ...daughters];
  showScans(...extent(places.map((i) => points.scan[i])));
  fitView(dots.width ? boundsOfDots(shown.flatMap((track) => track.dots)) : boundsOf(points, places), 1.5, 0.05);
}

function describePointer() {
  const dot = pointer && subjectAt(pointer, false)?.dot;
  $("pointer").textContent = Number.isInteger(dot) ? `${dotName(dot)}, at ${placeText(dot)}` : HINT;
}

const MAP_KEYS = {
  ArrowLeft: () => pan(-60, 0),
  ArrowRight: () => pan(60, 0),
  ArrowUp: () => pan(0, -60),
  ArrowDown: () => pan(0, 60),
  "+": () => zoom(0.7),
  "=": () => zoom(0.7),
  "-": () => zoom(1 / 0.7),
  0: () => wholeView(),
  " ": () => (playing ? pause() : play()),
  ",": () => step(-1),
  ".": () => step(1),
};
const SLIDER_KEYS = { ArrowLeft: MAP_KEYS[","], ArrowDown: MAP_KEYS[","], ArrowRight: MAP_KEYS["."], ArrowUp: MAP_KEYS["."] };

const obeying = (keys) => (event) => {
  if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  keys[event.key]();
};

function listenToPointer(map) {
  let dragged = 0;
  function locate(event) {
    const { left, top } = map.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }
  map.onpointerdown = (event) => {
    pointer = locate(event);
    dragged = 0;
  };
  map.onpointermove = (event) => {
    const before = pointer ?? locate(event);
    pointer = locate(event);
    if (!event.buttons) return snapshot || describePointer();
    dragged += distance(before, pointer);
    pan(before[0] - pointer[0], before[1] - pointer[1]);
  };
  map.onpointerleave = () => {
    pointer = null;
    describePointer();
  };
  map.onclick = (event) => {
    if (dragged >= 5 || event.detail > 1) return;
    if (snapshot) draw();
    clickMap(subjectAt(locate(event)));
  };
  map.onwheel = (event) => {
    event.preventDefault();
    const pixels = Math.max(-600, Math.min(600, event.deltaY * [1, 30, 400][event.deltaMode]));
    const size = plotSize(map);
    zoom(Math.exp(pixels / 450), locate(event).map((value, i) => value - [MARGIN.left, MARGIN.top][i] - size[i] / 2));
  };
}

function fillMenus() {
  planes.forEach(([across, up], i) => add($("plane"), "option", `${up} over ${across === "time" ? data.clock.name : across}`, { value: i }));
  data.groups.forEach((group, i) => add($("group"), "option", group.name, { value: i }));
  add($("trail"), "option", "all", { value: Infinity });
  for (const trail of TRAILS.toReversed()) add($("trail"), "option", durationText(trail * period), { value: trail });
  for (const speed of SPEEDS) add($("speed"), "option", `${durationText(speed * period)} a second`, { value: speed });
  $("speed").value = data.clock.own ? 5 : 12;
  $("now").style.minWidth = `${least(times.keys(), (scan) => -scanText(scan).length).cost * -0.9}ch`;
}

function startNavigation() {
  fillMenus();
  listenToPointer($("map"));
  $("map").onkeydown = obeying(MAP_KEYS);
  $("time").onkeydown = obeying(SLIDER_KEYS);
  $("time").oninput = () => {
    pause();
    view.scan = scanAt(+$("time").value);
    redraw();
  };
  for (const input of [$("trail"), $("flip"), ...document.querySelectorAll("[id^=show-]")]) input.onchange = redraw;
  $("plane").onchange = () => (choice.marked.length || choice.track ? showChoice() : wholeView());
  $("group").onchange = () => {
    const group = groups[$("group").value];
    choose({});
    wholeView(group);
  };
  $("speed").onchange = () => playing && play(playing.until);
  $("play").onclick = MAP_KEYS[" "];
  $("zoom-in").onclick = MAP_KEYS["+"];
  $("zoom-out").onclick = MAP_KEYS["-"];
  $("reset").onclick = MAP_KEYS[0];
  $("flip").checked = Boolean(dots.width);
  wholeView();
}
