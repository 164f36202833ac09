// What lies under the pointer on the map: a `dot`, a `track`, both, or nothing.
const REACH = 9; // pixels

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

function distanceToSegment(pixel, a, b) {
  const step = [b[0] - a[0], b[1] - a[1]];
  const along = ((pixel[0] - a[0]) * step[0] + (pixel[1] - a[1]) * step[1]) / (step[0] ** 2 + step[1] ** 2 || 1);
  const share = Math.max(0, Math.min(1, along));
  return distance(pixel, [a[0] + share * step[0], a[1] + share * step[1]]);
}

// The item with the least cost below a limit, and that cost.
function least(items, cost, limit = Infinity) {
  let found = { item: undefined, cost: limit };
  for (const item of items) {
    const own = cost(item);
    if (own < found.cost) found = { item, cost: own };
  }
  return found;
}

function nearestDot(pixel) {
  const at = pixelsOf(dots);
  return least([...choice.marked, ...range(...dotsBetween(...shownScans()))], (dot) => distance(at(dot), pixel), REACH);
}

// The chosen tracks lie on top, and so count as a little nearer.
function nearestTrack(pixel) {
  const trailOf = trails();
  const heads = new Map(drawn.heads.map((head) => [head.track, head.pixel]));
  return least(shows("tracks") ? tracks.values() : choice.lit, (track) => {
    const { pixels } = trailOf(track);
    const toLine = least(pixels.keys(), (i) => distanceToSegment(pixel, pixels[Math.max(i - 1, 0)], pixels[i])).cost;
    return Math.min(toLine + 1, heads.has(track) ? distance(heads.get(track), pixel) : Infinity) - 2 * choice.lit.has(track);
  }, REACH);
}

// A track's detection that is nearest in time to the present.
const presentDot = (track) => least(track.dots, (dot) => Math.abs(dots.time[dot] - times[view.scan])).item;

// A label lies above all else. Then come a detection that is hit, the lines of tracks, and the smallest box around the pixel.
function subjectAt(pixel, withLines = true) {
  const completed = ({ dot, track }) => ({ dot: dot ?? presentDot(track), track: track ?? trackOf(dot) });
  const named = drawn.labels.find(({ box }) => contains(box, pixel));
  if (named) return completed(named);
  const dot = nearestDot(pixel);
  const track = withLines && dot.cost > 2 ? nearestTrack(pixel) : { cost: Infinity };
  if (track.item && track.cost + 2 < dot.cost) {
    const at = pixelsOf(dots);
    return { track: track.item, dot: least(track.item.dots, (own) => distance(at(own), pixel)).item };
  }
  if (dot.item !== undefined) return completed({ dot: dot.item });
  const boxed = least(drawn.boxes.filter(({ box }) => contains(box, pixel)), ({ box }) => box[2] * box[3]).item;
  return boxed ? completed(boxed) : null;
}
