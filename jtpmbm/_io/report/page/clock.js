// The data's time. It is counted in frames, or in seconds since its group began.
const { times, period } = data.clock;
const inFrames = data.clock.name === "frame";
const TIME_UNITS = [["days", 86400], ["h", 3600], ["min", 60], ["s", 1], ["ms", 1e-3]];
const LONGEST_WAIT = 100; // periods, to which the slider and the playing cut a pause in the data

dots.time = Float64Array.from(dots.scan, (scan) => times[scan]);
points.time = Float64Array.from(points.scan, (scan) => times[scan]);

// Each scan's place on the slider.
const sliderTimes = new Float64Array(times.length);
for (let scan = 1; scan < times.length; scan++) {
  sliderTimes[scan] = sliderTimes[scan - 1] + Math.max(0, Math.min(times[scan] - times[scan - 1], LONGEST_WAIT * period));
}

const timeUnit = (seconds) => TIME_UNITS.find(([, size]) => seconds >= (size > 1 ? 3 * size : size)) ?? TIME_UNITS.at(-1);

function durationText(duration) {
  if (inFrames) return counted(duration, "frame");
  const [name, size] = timeUnit(duration);
  return `${+(duration / size).toPrecision(3)} ${name}`;
}

// The name of a group's axis of time, and how many frames or seconds its unit is.
function timeAxis(group) {
  if (inFrames) return { name: "frame", size: 1 };
  const [name, size] = timeUnit((times[group.last] - times[group.first]) / 5 || 1);
  return { name: `${name} since time ${data.clock.labels[group.first]}`, size };
}

// Where sensors' clocks differ, the table's times would run back and forth.
function scanText(scan) {
  if (!data.clock.shifted) return `${data.clock.name} ${data.clock.labels[scan]}`;
  return `${times[scan].toFixed(Math.max(0, 2 - Math.floor(Math.log10(period))))} s`;
}

const stampOf = (dot) => data.clock.own?.[dot] ?? data.clock.labels[dots.scan[dot]];
const when = (dot) => `${data.clock.name} ${stampOf(dot)}`;
const sensorOf = (dot) => (dots.sensor ? [`sensor ${data.sensors[dots.sensor[dot]]}`] : []);
const dotName = (dot, time = when(dot)) => [rowName(dot), time, ...sensorOf(dot), dots.track[dot] ? `track ${dots.track[dot]}` : "in no track"].join(", ");

// A dot's time, as seen from another's.
function whenFrom(dot, other) {
  if (inFrames) return when(dot);
  return `${durationText(Math.abs(dots.time[dot] - dots.time[other]))} ${dot > other ? "later" : "earlier"}`;
}

// The first scan of its group that is less than so many periods before this one.
function scanBefore(scan, periods) {
  return firstAtLeast(groupOf(scan).first, scan, (i) => times[i], times[scan] - period * (periods - 1e-6));
}

// The last scan of its group that is at most so many periods after this one.
function scanAfter(scan, periods) {
  return firstAtLeast(scan, groupOf(scan).last + 1, (i) => times[i], times[scan] + period * (periods + 1e-6)) - 1;
}

// An object that reports by its own clock is there until its next report is overdue.
for (const track of tracks.values()) {
  const waits = data.clock.own ? range(track.low + 1, track.high).map((i) => points.time[i] - points.time[i - 1]) : null;
  track.until = waits ? scanAfter(track.last, Math.max(extent(waits)[1] / period, 1)) : track.last;
}
