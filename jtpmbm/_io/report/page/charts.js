// The number of objects over time, and the chains' traces.
const counts = new Array(scans).fill(0);
for (const track of tracks.values()) for (let scan = spanOf(track)[0]; scan <= spanOf(track)[1]; scan++) counts[scan]++;

function drawCounts() {
  const [first, last] = [+$("time").min, +$("time").max], shown = counts.slice(first, last + 1), top = 1.15 * extent(shown)[1] + 0.5;
  const { pen, x, y } = axes($("counts"), [first - 0.5, last + 0.5], [0, top], [data.clock, ""], 1);
  stroke(pen, polyline(shown.flatMap((_, i) => [first + i - 0.5, first + i + 0.5]), shown.flatMap((n) => [n, n]), x, y), COLOURS[0], 1.5);
  stroke(pen, polyline([now(), now()], [0, top], x, y), MARK, 1);
}

// The axis fits the kept samples. The early burn-in lies far below them.
function drawTraces() {
  const column = (name, wanted) => data.traces.flatMap((chain) => chain[name].filter((_, i) => wanted(chain.kept[i])));
  const kept = column("log_weight", Boolean), [low, high] = widened(extent(kept.length ? kept : column("log_weight", () => true)));
  const span = [low - (high - low), high + 0.7 * (high - low)];
  const { pen, x, y } = axes($("traces"), widened(extent(column("iteration", () => true))), span, ["iteration", "log weight"]);
  const [from, to] = extent(column("iteration", Boolean));
  pen.fillStyle = "#0000000f";
  if (kept.length) pen.fillRect(x(from), MARGIN.top + 1, x(to) - x(from), y(span[0]) - MARGIN.top - 2);
  data.traces.forEach((chain, i) => stroke(pen, polyline(chain.iteration, chain.log_weight, x, y), COLOURS[i % COLOURS.length], 0.8));
}
