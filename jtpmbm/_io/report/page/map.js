// Drawing the map: the detections, tracks and links of the time that is shown. What is chosen lies on top of the faded rest.
const MARK = "#c00";
const GHOST = "#d0006f";
const DIVISION = "#0033cc";
const ACCEPTED = "#2e8540";
const SURE = 0.8; // below which a track is dashed
const MANY_DOTS = 20000; // from which everything is drawn thinly
const FEW_TRACKS = 10; // that may be chosen, and each still get its detections and a line to its number
const MOST_NUMBERS = 300; // of tracks that are written on the map

const planes = [
  ...coordinates.flatMap((across, i) => coordinates.slice(i + 1).map((up) => [across, up])),
  ...coordinates.map((up) => ["time", up]),
];
// The centre of the map and the size of a pixel; the scan that is the present; and whether the chosen track stays in the centre.
const view = { centre: [0, 0], unit: [1, 1], scan: 0, following: false };
// What the last drawing holds, for the pointer to find.
const drawn = { labels: [], boxes: [], heads: [], dots: 0 };

const plane = () => planes[$("plane").value];
const upward = () => ($("flip").checked ? -1 : 1);
const shows = (name) => $(`show-${name}`).checked;
const showsBoxes = () => Boolean(dots.width) && shows("boxes") && plane()[0] === "x";
const shownScans = () => [scanBefore(view.scan, +$("trail").value), view.scan];

// Objects that are seen at their own times, or by several sensors, all count as seen now within a period.
const firstPresentScan = () => (data.clock.own || dots.sensor ? scanBefore(view.scan, 1) : view.scan);

// The opacity of what is not chosen. Lines that lie over each other add up, so those of a full map fade more.
const faded = () => (drawn.dots > 2000 ? 0.1 : 0.22);

// A function from a place in the map's plane to its pixel.
function projection() {
  const [width, height] = plotSize($("map"));
  const sign = upward();
  return (across, up) => [
    MARGIN.left + width / 2 + (across - view.centre[0]) / view.unit[0],
    MARGIN.top + height / 2 - sign * (up - view.centre[1]) / view.unit[1],
  ];
}

// A function from an index into the dots or the points to its pixel.
function pixelsOf(table) {
  const [across, up] = plane().map((name) => table[name]);
  const project = projection();
  return (i) => project(across[i], up[i]);
}

// The track's last point at or before a scan, or its first.
const pointAt = (track, scan) => Math.max(track.low, firstAtLeast(track.low, track.high, (i) => points.scan[i], scan + 1) - 1);

// Where a track is in the map's plane at a scan, which may lie between two of its points.
function placeAt(track, scan) {
  const before = pointAt(track, scan);
  const after = Math.min(before + 1, track.high - 1);
  const share = Math.max(0, (times[scan] - points.time[before]) / (points.time[after] - points.time[before] || Infinity));
  return plane().map((name) => points[name][before] + share * (points[name][after] - points[name][before]));
}

// A function from a track to the pixels of its shown part, and the first of the points that those are of.
function trails() {
  const [first, last] = shownScans();
  const at = pixelsOf(points);
  const project = projection();
  return (track) => {
    if (track.first > last || track.last < first) return { low: track.low, pixels: [] };
    const low = pointAt(track, first);
    const high = pointAt(track, last);
    const pixels = range(low, high + 1).map(at);
    if (points.scan[low] < first) pixels[0] = project(...placeAt(track, first));
    if (points.scan[high] < last && last < track.last) pixels.push(project(...placeAt(track, last)));
    return { low, pixels };
  };
}

function drawDots({ pen, thin }, low, high) {
  const at = pixelsOf(dots);
  const present = Math.max(low, dotsBetween(firstPresentScan(), view.scan)[0]);
  for (const [from, to, colour, side] of [[low, present, "#b4b4b4", thin ? 1 : 2.5], [present, high, "#444", 4]]) {
    pen.fillStyle = colour;
    for (let i = from; i < to; i++) {
      const [x, y] = at(i);
      pen.fillRect(x - side / 2, y - side / 2, side, side);
    }
  }
}

// Draw these tracks, on a halo if it has a colour. Returns how many of their steps are dashed.
function drawTracks(plot, shown, width, halo = null) {
  const trailOf = trails();
  const sure = COLOURS.map(() => new Path2D());
  const doubted = COLOURS.map(() => new Path2D());
  let dashed = 0;
  for (const track of shown) {
    const { low, pixels } = trailOf(track);
    const hue = track.id % COLOURS.length;
    let dashing = false;
    for (let i = 1; i < pixels.length; i++) {
      const inDoubt = Math.min(track.real, points.existence[low + i]) < SURE;
      if (inDoubt) { // in one piece, so that the dashes run on
        if (!dashing) doubted[hue].moveTo(...pixels[i - 1]);
        doubted[hue].lineTo(...pixels[i]);
        dashed++;
      } else segment(plot, sure[hue], pixels[i - 1], pixels[i]);
      dashing = inDoubt;
    }
  }
  plot.pen.lineCap = plot.thin && !halo ? "butt" : "round";
  for (const path of halo ? [...sure, ...doubted] : []) stroke(plot.pen, path, halo, width + 5);
  sure.forEach((path, i) => stroke(plot.pen, path, COLOURS[i], width));
  plot.pen.lineCap = "butt";
  doubted.forEach((path, i) => stroke(plot.pen, path, COLOURS[i], width, [4, 5]));
  return dashed;
}

function drawLinks(plot) {
  const [low, high] = between(links.end.length, (i) => dots.scan[links.end[i]], ...shownScans());
  const at = pixelsOf(dots);
  const paths = SHADES.map(() => new Path2D());
  for (let i = low; i < high; i++) segment(plot, paths[shade(links.probability[i])], at(links.start[i]), at(links.end[i]));
  paths.forEach((path, i) => stroke(plot.pen, path, SHADES[i], plot.thin ? 0.3 : 0.8));
}

function drawGhosts({ pen, thin }) {
  const [first, last] = shownScans();
  const at = pixelsOf(dots);
  const radius = thin ? 1 : 3;
  const path = new Path2D();
  let shown = 0;
  ghosts.dot.forEach((dot, i) => {
    if (dots.scan[dot] < first || dots.scan[dot] > last) return;
    const joined = ghosts.ghost[i - 1] === ghosts.ghost[i] && dots.scan[ghosts.dot[i - 1]] >= first;
    path.moveTo(...at(joined ? ghosts.dot[i - 1] : dot));
    path.lineTo(...at(dot));
    path.rect(...at(dot).map((value) => value - radius), 2 * radius, 2 * radius);
    shown++;
  });
  stroke(pen, path, GHOST, thin ? 0.5 : 1);
  return shown;
}

// Draw the divisions of those of these tracks that have one in the shown time, and return how many that is.
function drawDivisions(plot, shown) {
  const [first, last] = shownScans();
  const at = pixelsOf(points);
  const path = new Path2D();
  const mothers = shown.filter(({ daughters }) => daughters.some((daughter) => daughter.first >= first && daughter.first <= last));
  for (const mother of mothers) for (const daughter of mother.daughters) segment(plot, path, at(mother.high - 1), at(daughter.low));
  stroke(plot.pen, path, DIVISION, plot.thin ? 0.7 : 2);
  return mothers.length;
}

function drawBox({ pen }, subject, table, i, colour, thickness) {
  const [x, y] = pixelsOf(table)(i);
  const size = [table.width[i] / view.unit[0], table.height[i] / view.unit[1]];
  const box = [x - size[0] / 2, y - size[1] / 2, ...size];
  Object.assign(pen, { strokeStyle: colour, lineWidth: thickness });
  pen.strokeRect(...box);
  drawn.boxes.push({ box, ...subject });
}

// Mark where these tracks are now.
function drawHeads(plot, shown) {
  const project = projection();
  const boxed = showsBoxes();
  for (const track of shown.filter(({ first, until }) => first <= view.scan && view.scan <= until)) {
    const pixel = project(...placeAt(track, view.scan));
    plot.pen.fillStyle = colourOf(track);
    plot.pen.fillRect(pixel[0] - 3, pixel[1] - 3, 6, 6);
    if (boxed) drawBox(plot, { track }, points, pointAt(track, view.scan), colourOf(track), 1.8);
    if (contains(plot.box, pixel)) drawn.heads.push({ track, pixel });
  }
}

// An accepted link is green and a rejected one dotted. A false detection is crossed out, and others have a square.
function drawAnswers(plot) {
  const [first, last] = shownScans();
  const at = pixelsOf(dots);
  const [accepted, rejected, crosses, squares] = range(0, 4).map(() => new Path2D());
  for (const [key, { linked }] of heldAnswers()) {
    const ends = dotsOf(key);
    if (!ends.length || dots.scan[ends.at(-1)] < first || dots.scan[ends[0]] > last) continue;
    const [x, y] = at(ends[0]);
    if (ends.length === 2) segment(plot, linked === YES ? accepted : rejected, ...ends.map(at));
    else if (linked !== CLUTTER) squares.rect(x - 5, y - 5, 10, 10);
    else for (const side of [-5, 5]) segment(plot, crosses, [x - 5, y - side], [x + 5, y + side]);
  }
  stroke(plot.pen, rejected, "#777", 5, [2, 3]);
  stroke(plot.pen, accepted, ACCEPTED, 7);
  stroke(plot.pen, squares, ACCEPTED, 2.5);
  stroke(plot.pen, crosses, "#000", 2);
}

function drawMarks(plot) {
  const at = pixelsOf(dots);
  const path = new Path2D();
  for (const ends of choice.lines) segment(plot, path, ...ends.map(at));
  stroke(plot.pen, path, MARK, 3);
  plot.reserved = choice.marked.map((dot) => [...at(dot).map((value) => value - 6), 12, 12]);
  for (const dot of choice.marked) label(plot, { dot }, rowName(dot), at(dot), MARK, 8);
  for (const dot of choice.marked) {
    const isRival = choice.lines.length && !choice.lines.flat().includes(dot);
    const ring = new Path2D();
    ring.arc(...at(dot), 7, 0, 2 * Math.PI);
    stroke(plot.pen, ring, MARK, isRival ? 1 : 2, isRival ? [2, 2] : []);
    if (showsBoxes()) drawBox(plot, { dot }, dots, dot, MARK, 0.7);
  }
}

// The chosen tracks get their numbers first, also those that have ended.
function drawNumbers(plot, lit) {
  const trailOf = trails();
  const inView = (pixel) => contains(plot.box, pixel);
  for (const track of lit.slice(0, MOST_NUMBERS)) {
    const pixel = drawn.heads.find((head) => head.track === track)?.pixel ?? trailOf(track).pixels.findLast(inView);
    if (pixel) label(plot, { track }, track.id, pixel, colourOf(track), lit.length > FEW_TRACKS ? 1 : 4);
  }
  if (lit.length > FEW_TRACKS || drawn.heads.length > MOST_NUMBERS) return;
  plot.pen.globalAlpha = lit.length ? 0.45 : 1;
  for (const { track, pixel } of drawn.heads) {
    if (!choice.lit.has(track)) label(plot, { track }, track.id, pixel, colourOf(track));
  }
}

function drawMapAxes() {
  const size = plotSize($("map"));
  const [across, up] = plane().map((name, i) => {
    const half = (i ? upward() : 1) * view.unit[i] * size[i] / 2;
    const span = [-half, half].map((offset) => (data.origin[name] ?? 0) + view.centre[i] + offset);
    return name === "time" ? axisOfTime(groupOf(view.scan), span) : { name: data.unit ? `${name} (${data.unit})` : name, span };
  });
  return axes($("map"), across, up);
}

function drawMap() {
  const plot = drawMapAxes();
  const { pen } = plot;
  const [low, high] = dotsBetween(...shownScans());
  const lit = [...choice.lit];
  const others = [...tracks.values()].filter((track) => !choice.lit.has(track));
  const counts = { dashed: 0, divisions: 0, ghosts: 0 };
  Object.assign(drawn, { labels: plot.labels, boxes: [], heads: [], dots: high - low });
  plot.thin = drawn.dots > MANY_DOTS;

  pen.globalAlpha = lit.length ? 2 * faded() : 1;
  if (shows("dots")) drawDots(plot, low, high);
  pen.globalAlpha = lit.length ? faded() : 1;
  if (shows("tracks")) counts.dashed += drawTracks(plot, others, plot.thin ? 1 : 2.5);
  if (shows("links")) drawLinks(plot);
  if (shows("divisions")) counts.divisions += drawDivisions(plot, others);
  if (shows("ghosts")) counts.ghosts = drawGhosts(plot);
  pen.globalAlpha = lit.length ? 2 * faded() : 1;
  for (const dot of showsBoxes() ? range(...dotsBetween(view.scan, view.scan)) : []) drawBox(plot, { dot }, dots, dot, "#999", 0.7);
  if (shows("tracks")) drawHeads(plot, others);

  pen.globalAlpha = 1;
  counts.dashed += drawTracks(plot, lit.filter((track) => track !== choice.track), 2.5, "#fff");
  if (shows("divisions")) counts.divisions += drawDivisions(plot, lit);
  if (choice.track) counts.dashed += drawTracks(plot, [choice.track], 3.5, "#ffe14d");
  const at = pixelsOf(dots);
  pen.fillStyle = "#222";
  for (const dot of lit.length <= FEW_TRACKS ? lit.flatMap((track) => track.dots) : []) {
    if (dot >= low && dot < high) pen.fillRect(...at(dot).map((value) => value - 1.5), 3, 3);
  }
  drawHeads(plot, lit);
  drawAnswers(plot);
  drawMarks(plot);
  drawNumbers(plot, lit);
  Object.assign($("map").dataset, counts, { shown: drawn.dots, boxes: drawn.boxes.length, present: drawn.heads.length });
}
