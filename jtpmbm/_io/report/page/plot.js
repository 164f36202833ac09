// Axes and labels on a canvas.
const COLOURS = ["#1f77b4", "#2ca02c", "#9467bd", "#17becf", "#e377c2", "#bcbd22", "#393b79", "#8c564b"];
const SHADES = ["#fcd9a8", "#f7a660", "#e0592a", "#993019", "#222"];
const MARGIN = { left: 58, right: 8, top: 8, bottom: 32 };
const colourOf = (track) => COLOURS[track % COLOURS.length];
const shade = (probability) => Math.min(SHADES.length - 1, Math.floor(probability * SHADES.length));

function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) { low = Math.min(low, value); high = Math.max(high, value); }
  return low <= high ? [low, high] : [0, 0];
}

const widened = ([low, high]) => (low < high ? [low, high] : [low - 1, high + 1]);

function ticks([a, b], count, least = 0) {
  const low = Math.min(a, b), high = Math.max(a, b), rough = (high - low) / Math.max(count, 1);
  const power = 10 ** Math.floor(Math.log10(rough)), found = [];
  const step = Math.max(least, power * [1, 2, 5, 10].find((factor) => factor * power >= rough));
  for (let i = Math.ceil(low / step); i * step <= high && found.length < 30; i++) found.push(+(i * step).toPrecision(12));
  return found;
}

function plotSize(canvas) {
  return [canvas.clientWidth - MARGIN.left - MARGIN.right, canvas.clientHeight - MARGIN.top - MARGIN.bottom];
}

// Clear the canvas and draw its axes. Returns the pen, clipped to the plot, and the maps from data to pixels.
// An axis that is named as the clock is one of scans. `yStep` is the least step between ticks, or null for none.
function axes(canvas, xRange, yRange, names, yStep = 0) {
  const ratio = window.devicePixelRatio || 1, [width, height] = plotSize(canvas), ofScans = names[0] === data.clock;
  canvas.width = canvas.clientWidth * ratio;
  canvas.height = canvas.clientHeight * ratio;
  const pen = canvas.getContext("2d");
  const x = (value) => MARGIN.left + width * (value - xRange[0]) / (xRange[1] - xRange[0]);
  const y = (value) => MARGIN.top + height * (yRange[1] - value) / (yRange[1] - yRange[0]);
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#555", strokeStyle: "#bbb", textAlign: "center" });
  const room = ofScans ? Math.max(90, pen.measureText(data.labels.at(-1)).width + 30) : 100;
  for (const tick of ticks(xRange, width / room, +ofScans)) {
    const text = ofScans ? data.labels[tick] ?? "" : tick, half = pen.measureText(text).width / 2;
    pen.fillText(text, Math.max(half, Math.min(x(tick), canvas.clientWidth - half)), MARGIN.top + height + 13);
  }
  pen.fillText(names[0], MARGIN.left + width / 2, MARGIN.top + height + 28);
  pen.textAlign = "right";
  for (const tick of yStep === null ? [] : ticks(yRange, height / 40, yStep)) pen.fillText(tick, MARGIN.left - 4, y(tick) + 4);
  pen.textAlign = "left";
  pen.fillText(names[1], MARGIN.left + 4, MARGIN.top + 12);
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

function polyline(xs, ys, x, y) {
  const path = new Path2D();
  xs.forEach((value, i) => path.lineTo(x(value), y(ys[i])));
  return path;
}

const overlap = (a, b) => a[0] < b[0] + b[2] && b[0] < a[0] + a[2] && a[1] < b[1] + b[3] && b[1] < a[1] + a[3];
const within = (a, b) => a[0] >= b[0] && a[1] >= b[1] && a[0] + a[2] <= b[0] + b[2] && a[1] + a[3] <= b[1] + b[3];

// Write a label beside a place, on the first side where it covers no other. It moves out by at most so many rings.
function label(plot, text, [x, y], colour, rings = 1) {
  const { pen, labels } = plot, width = pen.measureText(text).width + 2, height = 13;
  for (let away = 8; away < 8 + 14 * rings; away += 14) {
    for (const [right, below] of [[1, 0], [1, 1], [0, 0], [0, 1]]) {
      const box = [right ? x + away : x - away - width, below ? y + away - 6 : y - away + 6 - height, width, height];
      if (!within(box, plot.box) || [...labels, ...plot.reserved].some((other) => overlap(box, other))) continue;
      labels.push(box);
      if (away > 8) stroke(pen, polyline([x, box[0] + !right * width], [y, box[1] + height / 2], Number, Number), colour, 0.5);
      pen.fillStyle = "#fffd";
      pen.fillRect(...box);
      pen.fillStyle = colour;
      return pen.fillText(text, box[0] + 1, box[1] + 10);
    }
  }
}
