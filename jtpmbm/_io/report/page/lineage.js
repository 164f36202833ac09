// The divisions on the map, in a list and in a tree.
const DIVISION = "#0033cc";
const tree = data.lineage ? unpack(data.lineage.tree) : { track: [], mother: [] }, divisions = data.lineage && unpack(data.lineage.divisions);

function familyOf(id) {
  return { mother: [tree.mother[tree.track.indexOf(id)]].filter(Boolean), daughters: [...tree.track].filter((_, i) => tree.mother[i] === id) };
}

function drawDivisions(plot) {
  const [first, last] = shownScans(), path = new Path2D(), at = pixelsOf(dots);
  let shown = 0;
  divisions.mother.forEach((mother, i) => {
    if (dots.scan[divisions.daughter[i]] < first || dots.scan[divisions.daughter[i]] > last) return;
    for (const dot of [divisions.daughter[i], divisions.sister[i]]) segment(plot, path, at(mother), at(dot));
    shown++;
  });
  stroke(plot.pen, path, DIVISION, plot.thin ? 0.7 : 2);
  return shown;
}

function drawTree() {
  const canvas = $("tree"), line = new Map([...tree.track].map((track, i) => [track, i]));
  const division = new Map([...divisions.track].map((track, i) => [track, i]));
  const { pen, x, y } = axes(canvas, [-0.5, scans - 0.5], [extent(tree.place)[1] + 1, 0], [data.clock, ""], null);
  const lives = COLOURS.map(() => new Path2D()), forks = SHADES.map(() => new Path2D()), width = tree.track.length > 150 ? 0.7 : 2;
  tree.track.forEach((track, i) => {
    lives[track % COLOURS.length].moveTo(x(tree.first[i]), y(tree.place[i]));
    lives[track % COLOURS.length].lineTo(x(tree.last[i]), y(tree.place[i]));
    if (!tree.mother[i]) return;
    const mother = line.get(tree.mother[i]), path = forks[shade(divisions.probability[division.get(tree.mother[i])])];
    path.moveTo(x(tree.last[mother]), y(tree.place[mother]));
    path.lineTo(x(tree.first[i]), y(tree.place[i]));
  });
  lives.forEach((path, i) => stroke(pen, path, COLOURS[i], width));
  forks.forEach((path, i) => stroke(pen, path, SHADES[i], width));
  canvas.dataset.cells = tree.track.length;
  canvas.onclick = (event) => {
    const away = (i) => Math.hypot(x(tree.last[line.get(divisions.track[i])]) - event.offsetX, y(tree.place[line.get(divisions.track[i])]) - event.offsetY);
    showDivision([...divisions.track.keys()].reduce((best, i) => (away(i) < away(best) ? i : best)));
  };
}

const showDivision = (i) => showLink(divisions.mother[i], divisions.daughter[i]);

function startLineage() {
  const list = pagedList($("divisions"), ["track", data.clock, "rows", "probability"], "division", (i) => {
    const [mother, daughter, sister] = [divisions.mother[i], divisions.daughter[i], divisions.sister[i]].map((dot) => dots.row[dot]);
    return [divisions.track[i], data.labels[dots.scan[divisions.mother[i]]], `${mother} → ${daughter}, ${sister}`, percent(divisions.probability[i])];
  }, showDivision);
  list.items = range(0, divisions.track.length);
  list.draw();
  $("fates").textContent += ` The tracks have ${counted(divisions.track.length, "division")}.`;
  overlays.push((plot) => { $("map").dataset.divisions = $("show-divisions").checked ? drawDivisions(plot) : 0; });
}
