// Axes and labels on a canvas.
const COLOURS = ["#1f77b4", "#2ca02c", "#9467bd", "#17becf", "#e377c2", "#9a9b12", "#393b79", "#8c564b"];
const SHADES = ["#fcd9a8", "#f7a660", "#e0592a", "#993019", "#222"];
const MARGIN = { left: 58, right: 8, top: 8, bottom: 32 };
const colourOf = (track) => COLOURS[track.id % COLOURS.length];
const shade = (probability) => Math.min(SHADES.length - 1, Math.floor(probability * SHADES.length));
const widened = ([low, high]) => (low < high ? [low, high] : [low - 1, high + 1]);

// About so many round values within a span, at least `least` apart.
function ticks(span, count, least = 0) {
  const [low, high] = extent(span);
  const rough = (high - low) / Math.max(count, 1);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(least, power * [1, 2, 5, 10].find((factor) => factor * power >= rough));
  const found = [];
  for (let i = Math.ceil(low / step); i * step <= high && found.length < 200; i++) found.push(+(i * step).toPrecision(12));
  return found;
}

function plotSize(canvas) {
  return [canvas.clientWidth - MARGIN.left - MARGIN.right, canvas.clientHeight - MARGIN.top - MARGIN.bottom];
}

// An axis has a `span` and a `name`. Its ticks are in units of its `size`, and `whole` ones if it says so.
const ticksOf = ({ span, size = 1, whole = false }, count) => ticks(span.map((value) => value / size), count, +whole).map((tick) => [tick, tick * size]);
const axisOfTime = (group, span) => ({ ...timeAxis(group), span, whole: inFrames });

// Clear the canvas and draw its axes. Returns the pen, clipped to the plot, and the maps from data to pixels.
function axes(canvas, across, up) {
  const ratio = window.devicePixelRatio || 1;
  const [width, height] = plotSize(canvas);
  canvas.width = canvas.clientWidth * ratio;
  canvas.height = canvas.clientHeight * ratio;
  const pen = canvas.getContext("2d");
  const x = (value) => MARGIN.left + width * (value - across.span[0]) / (across.span[1] - across.span[0]);
  const y = (value) => MARGIN.top + height * (up.span[1] - value) / (up.span[1] - up.span[0]);
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#555", strokeStyle: "#bbb", textAlign: "center" });
  for (const [text, value] of ticksOf(across, width / 90)) {
    const half = pen.measureText(text).width / 2;
    pen.fillText(text, Math.min(x(value), canvas.clientWidth - half), MARGIN.top + height + 13);
  }
  pen.fillText(across.name, MARGIN.left + width / 2, MARGIN.top + height + 28);
  pen.textAlign = "right";
  for (const [text, value] of ticksOf(up, height / 40)) pen.fillText(text, MARGIN.left - 4, y(value) + 4);
  pen.textAlign = "left";
  pen.fillText(up.name, MARGIN.left + 4, MARGIN.top + 12);
  pen.rect(MARGIN.left, MARGIN.top, width, height);
  pen.stroke();
  pen.clip();
  return { pen, x, y, box: [MARGIN.left, MARGIN.top, width, height], labels: [], reserved: [] };
}

function stroke(pen, path, colour, width, dashes = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dashes);
  pen.stroke(path);
  pen.setLineDash([]);
}

function polyline(pixels) {
  const path = new Path2D();
  for (const pixel of pixels) path.lineTo(...pixel);
  return path;
}

// Add a segment to a path, unless it lies wholly to one side of the plot.
function segment({ box }, path, a, b) {
  const outside = (i) => Math.max(a[i], b[i]) < box[i] || Math.min(a[i], b[i]) > box[i] + box[i + 2];
  if (outside(0) || outside(1)) return;
  path.moveTo(a[0], a[1]);
  path.lineTo(b[0], b[1]);
}

// A box is its left, its top, its width and its height.
const overlap = (a, b) => a[0] < b[0] + b[2] && b[0] < a[0] + a[2] && a[1] < b[1] + b[3] && b[1] < a[1] + a[3];
const within = (a, b) => a[0] >= b[0] && a[1] >= b[1] && a[0] + a[2] <= b[0] + b[2] && a[1] + a[3] <= b[1] + b[3];
const contains = (box, [x, y]) => within([x, y, 0, 0], box);

// Write the label of a `subject` beside a pixel, on the first side where it covers no other.
// It moves out by at most so many rings.
function label(plot, subject, text, [x, y], colour, rings = 1) {
  const { pen, labels } = plot;
  const width = pen.measureText(text).width + 4;
  const height = 13;
  for (let away = 7; away < 7 + 14 * rings; away += 14) {
    for (const [right, below] of [[1, 0], [1, 1], [0, 0], [0, 1]]) {
      const box = [right ? x + away : x - away - width, below ? y + away - 4 : y - away + 4 - height, width, height];
      const covers = (other) => overlap(box, other);
      if (!within(box, plot.box) || plot.reserved.some(covers) || labels.some((other) => covers(other.box))) continue;
      labels.push({ box, ...subject });
      if (away > 7) stroke(pen, polyline([[x, y], [box[0] + !right * width, box[1] + height / 2]]), colour, 0.5);
      pen.fillStyle = "#fffd";
      pen.fillRect(...box);
      pen.fillStyle = colour;
      pen.fillText(text, box[0] + 2, box[1] + 10);
      return;
    }
  }
}
