// Drawing the map: the detections, tracks and links of the scans that are shown.
const MARK = "#c00", GHOST = "#d0006f", ACCEPTED = "#2e8540", SURE = 0.8; // below which a track is dashed
const coordinates = Object.keys(data.origin), overlays = []; // further functions that draw on the map
const planes = [
  ...coordinates.flatMap((across, i) => coordinates.slice(i + 1).map((up) => [across, up])),
  ...coordinates.map((up) => ["scan", up]),
];
// The centre of the map and the size of a pixel; and the dots, link and track that are singled out.
const view = { centre: [0, 0], unit: [1, 1], marked: [], link: null, track: 0, labels: [] };
const plane = () => planes[$("plane").value], upward = () => ($("flip").checked ? -1 : 1), now = () => +$("time").value;
const shownScans = () => [Math.max(+$("time").min, now() + 1 - +$("trail").value), now()];

function shownRange(count, scanOf) {
  const [first, last] = shownScans();
  return [firstAtLeast(count, scanOf, first), firstAtLeast(count, scanOf, last + 1)];
}

// A function from an index into the dots or the points to its pixel.
function pixelsOf(table) {
  const [across, up] = plane().map((name) => table[name]), [width, height] = plotSize($("map")), sign = upward();
  return (i) => [
    MARGIN.left + width / 2 + (across[i] - view.centre[0]) / view.unit[0],
    MARGIN.top + height / 2 - sign * (up[i] - view.centre[1]) / view.unit[1],
  ];
}

// Add a segment to a path, unless it lies wholly to one side of the plot.
function segment({ box }, path, a, b) {
  const outside = (i) => Math.max(a[i], b[i]) < box[i] || Math.min(a[i], b[i]) > box[i] + box[i + 2];
  if (outside(0) || outside(1)) return;
  path.moveTo(...a);
  path.lineTo(...b);
}

function drawDots({ pen, thin }, low, high) {
  const at = pixelsOf(dots), scan = now();
  for (let i = low; i < high; i++) {
    const side = dots.scan[i] === scan ? 4 : thin ? 1 : 2.5, [x, y] = at(i);
    if (i === low || dots.scan[i] !== dots.scan[i - 1]) pen.fillStyle = dots.scan[i] === scan ? "#444" : "#b4b4b4";
    pen.fillRect(x - side / 2, y - side / 2, side, side);
  }
}

// Returns the points at the present scan.
function drawTracks(plot) {
  const [first, last] = shownScans(), at = pixelsOf(points), present = [], { pen, thin } = plot;
  const [sure, doubted] = [0, 1].map(() => COLOURS.map(() => new Path2D())), chosen = new Path2D();
  let dashed = 0;
  for (const track of tracks.values()) {
    if (points.scan[track.low] > last || points.scan[track.high - 1] < first) continue;
    for (let i = track.low, before = null, drawing = null; i < track.high && points.scan[i] <= last; i++) {
      if (points.scan[i] < first) continue;
      const here = at(i), inDoubt = Math.min(track.real, points.existence[i]) < SURE;
      const path = (inDoubt ? doubted : sure)[track.id % COLOURS.length];
      if (before && inDoubt) { // in one piece, so that the dashes run on
        if (drawing !== path) path.moveTo(...before);
        path.lineTo(...here);
        dashed++;
      } else if (before) segment(plot, path, before, here);
      if (before && track.id === view.track) segment(plot, chosen, before, here);
      if (points.scan[i] === last) present.push(i);
      [before, drawing] = [here, before && path];
    }
  }
  Object.assign(pen, { lineCap: "round", globalAlpha: 1 });
  stroke(pen, chosen, "#ffe14d", 11);
  pen.globalAlpha = view.link ? 0.35 : 0.65;
  sure.forEach((path, i) => stroke(pen, path, COLOURS[i], thin ? 1 : 4));
  pen.lineCap = "butt";
  doubted.forEach((path, i) => stroke(pen, path, COLOURS[i], thin ? 1 : 3, [4, 5]));
  pen.globalAlpha = 1;
  for (const i of present) {
    pen.fillStyle = colourOf(points.track[i]);
    pen.fillRect(...at(i).map((value) => value - 3), 6, 6);
  }
  $("map").dataset.dashed = dashed;
  return present;
}

function drawBoxes({ pen }, present) {
  const outline = (table, i, colour, thickness) => {
    const path = new Path2D(), [x, y] = pixelsOf(table)(i), size = [table.width[i] / view.unit[0], table.height[i] / view.unit[1]];
    path.rect(x - size[0] / 2, y - size[1] / 2, ...size);
    stroke(pen, path, colour, thickness);
  };
  const seen = range(...[now(), now() + 1].map((scan) => firstAtLeast(dots.scan.length, (i) => dots.scan[i], scan)));
  for (const i of seen) outline(dots, i, "#999", 0.7);
  for (const i of present) outline(points, i, colourOf(points.track[i]), 1.8);
  for (const i of view.marked) outline(dots, i, MARK, 0.7);
  return seen.length + present.length;
}

function drawLinks(plot) {
  const [low, high] = shownRange(links.end.length, (i) => dots.scan[links.end[i]]), at = pixelsOf(dots);
  const paths = SHADES.map(() => new Path2D());
  for (let i = low; i < high; i++) segment(plot, paths[shade(links.probability[i])], at(links.start[i]), at(links.end[i]));
  paths.forEach((path, i) => stroke(plot.pen, path, SHADES[i], plot.thin ? 0.3 : 0.9));
}

function drawGhosts({ pen, thin }) {
  const [first, last] = shownScans(), path = new Path2D(), radius = thin ? 1 : 3, at = pixelsOf(dots);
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

function drawMarks(plot) {
  const at = pixelsOf(dots);
  plot.reserved = view.marked.map((dot) => [...at(dot).map((value) => value - 7), 14, 14]);
  if (view.link) {
    const path = new Path2D();
    segment(plot, path, ...view.link.map(at));
    stroke(plot.pen, path, MARK, 3);
  }
  for (const dot of view.marked) {
    const ring = new Path2D(), isEnd = !view.link || view.link.includes(dot);
    ring.arc(...at(dot), 7, 0, 2 * Math.PI);
    stroke(plot.pen, ring, MARK, isEnd ? 2 : 1, isEnd ? [] : [2, 2]);
    label(plot, `row ${dots.row[dot]}`, at(dot), MARK, 8);
  }
}

function drawMap() {
  const canvas = $("map"), size = plotSize(canvas), sign = [1, upward()];
  const ranges = plane().map((name, i) => [-1, 1].map((side) => (data.origin[name] ?? 0) + view.centre[i] + side * sign[i] * view.unit[i] * size[i] / 2));
  const plot = axes(canvas, ...ranges, plane().map((name) => (name === "scan" ? data.clock : name)));
  const [low, high] = shownRange(dots.scan.length, (i) => dots.scan[i]), shows = (name) => $(`show-${name}`).checked;
  plot.thin = high - low > 20000;
  if (shows("dots")) drawDots(plot, low, high);
  const present = shows("tracks") ? drawTracks(plot) : [], at = pixelsOf(points);
  if (shows("links")) drawLinks(plot);
  canvas.dataset.boxes = dots.width && shows("boxes") && plane()[0] === "x" ? drawBoxes(plot, present) : 0;
  canvas.dataset.ghosts = shows("ghosts") ? drawGhosts(plot) : 0;
  for (const overlay of overlays) overlay(plot);
  drawMarks(plot);
  const inside = present.filter((i) => within([...at(i), 0, 0], plot.box));
  for (const i of inside.length <= 200 ? inside : []) label(plot, points.track[i], at(i), colourOf(points.track[i]));
  view.labels = plot.labels;
  canvas.dataset.shown = high - low;
}
