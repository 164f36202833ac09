// The number of objects over time, and the chains' traces.
const counts = new Int32Array(times.length + 1);
for (const { first, until } of tracks.values()) {
  counts[first]++;
  counts[until + 1]--;
}
for (let scan = 1; scan < times.length; scan++) counts[scan] += counts[scan - 1];

function drawCounts() {
  const group = groupOf(view.scan);
  const top = 1.15 * extent(counts.subarray(group.first, group.last + 1))[1] + 0.5;
  const span = [times[group.first], times[group.last] + period];
  const { pen, x, y } = axes($("counts"), axisOfTime(group, span), { span: [0, top], name: "", whole: true });
  const changes = range(group.first + 1, group.last + 1).filter((scan) => counts[scan] !== counts[scan - 1]);
  const corners = changes.flatMap((scan) => [[times[scan], counts[scan - 1]], [times[scan], counts[scan]]]);
  const line = [[span[0], counts[group.first]], ...corners, [span[1], counts[group.last]]];
  stroke(pen, polyline(line.map(([time, count]) => [x(time), y(count)])), COLOURS[0], 1.5);
  stroke(pen, polyline([0, top].map((count) => [x(times[view.scan]), y(count)])), MARK, 1);
}

// The axis fits the kept samples. The early burn-in lies far below them.
function drawTraces() {
  const column = (name, wanted = () => true) => data.traces.flatMap((chain) => chain[name].filter((_, i) => wanted(chain.kept[i])));
  const kept = column("log_weight", Boolean);
  const [low, high] = widened(extent(kept.length ? kept : column("log_weight")));
  const span = [low - (high - low), high + 0.7 * (high - low)];
  const { pen, x, y, box } = axes($("traces"), { span: widened(extent(column("iteration"))), name: "iteration" }, { span, name: "log weight" });
  const [from, to] = extent(column("iteration", Boolean));
  pen.fillStyle = "#0000000f";
  if (kept.length) pen.fillRect(x(from), box[1], x(to) - x(from), box[3]);
  data.traces.forEach((chain, i) => {
    const line = chain.iteration.map((iteration, place) => [x(iteration), y(chain.log_weight[place])]);
    stroke(pen, polyline(line), COLOURS[i % COLOURS.length], 0.8);
  });
}
