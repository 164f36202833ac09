// The tree of one family: a line for each cell, and a fork for each division, shaded by its probability as the links are.
const TREE = { row: 24, left: 36, right: 40, top: 8, axis: 20 }; // pixels
const founders = [...tracks.values()].filter((track) => !track.mother && track.daughters.length);
const familySize = new Map(founders.map((founder) => [founder, descendants(founder).length]));
let treeStretch = 1;

function addShape(parent, tag, attributes, text = "") {
  const shape = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  return Object.assign(shape, { textContent: text });
}

function addTreeButton(name, isChosen, action) {
  const button = addShape($("tree"), "g", { role: "button", "aria-label": name, "data-name": name, class: isChosen ? "chosen" : "" });
  return makeActive(button, action);
}

// Each cell's row. Those that do not divide lie one below the other, and a mother lies between her daughters.
function treeRows(founder) {
  const rows = new Map();
  const unplaced = [founder];
  while (unplaced.length) {
    const cell = unplaced.pop();
    if (cell.daughters.length) unplaced.push(...cell.daughters.toReversed());
    else rows.set(cell, rows.size);
  }
  for (const cell of descendants(founder).reverse()) {
    if (cell.daughters.length) rows.set(cell, (rows.get(cell.daughters[0]) + rows.get(cell.daughters.at(-1))) / 2);
  }
  return rows;
}

function drawFamily(founder) {
  const rows = treeRows(founder);
  const cells = descendants(founder);
  const span = widened(extent(cells.flatMap(({ first, last }) => [times[first], times[last]])));
  const width = treeStretch * $("tree-frame").clientWidth;
  const height = TREE.top + TREE.row * (extent(rows.values())[1] + 1);
  const x = (time) => TREE.left + (width - TREE.left - TREE.right) * (time - span[0]) / (span[1] - span[0]);
  const y = (cell) => TREE.top + TREE.row * (rows.get(cell) + 0.5);
  Object.assign($("tree").style, { width: `${width}px`, height: `${height}px` });
  Object.assign($("tree-axis").style, { width: `${width}px`, height: `${TREE.axis}px` });

  const axis = axisOfTime(groupOf(founder.first), span);
  ticksOf(axis, width / 80).forEach(([text, time], i) => {
    addShape($("tree-axis"), "text", { x: x(time) - 3, y: 14 }, i ? text : inFrames ? `frame ${text}` : durationText(time));
    addShape($("tree"), "path", { d: `M${x(time)} 0V${height}`, stroke: "#eee" });
  });
  const mothers = cells.filter((cell) => cell.daughters.length);
  const divisionOf = (mother) => divisions.track.indexOf(mother.id);
  const shadeOf = (mother) => SHADES[shade(divisions.probability[divisionOf(mother)])];
  for (const mother of mothers) {
    const d = mother.daughters.map((daughter) => `M${x(times[mother.last])} ${y(mother)}V${y(daughter)}H${x(times[daughter.first])}`).join("");
    addShape($("tree"), "path", { d, fill: "none", stroke: shadeOf(mother), "stroke-width": 1.5 });
  }
  for (const cell of cells) {
    const button = addTreeButton(`track ${cell.id}`, cell === choice.track, () => visitTrack(cell));
    const d = `M${x(times[cell.first])} ${y(cell)}H${Math.max(x(times[cell.last]), x(times[cell.first]) + 3)}`;
    addShape(button, "path", { d, class: "reach" });
    addShape(button, "path", { d, stroke: colourOf(cell), "stroke-width": 3 });
    // A mother's number stands before her fork, where no other line can be.
    const place = cell.daughters.length ? { x: x(times[cell.last]) - 6, y: y(cell) - 4, "text-anchor": "end" } : { x: x(times[cell.last]) + 7, y: y(cell) + 4 };
    addShape(button, "text", { ...place, fill: colourOf(cell) }, cell.id);
  }
  for (const mother of mothers) {
    const division = divisionOf(mother);
    const button = addTreeButton(`division of track ${mother.id}`, division === choice.division, () => chooseDivision(division));
    const centre = { cx: x(times[mother.last]), cy: y(mother) };
    addShape(button, "circle", { ...centre, r: 1, class: "reach" });
    addShape(button, "circle", { ...centre, r: 4, fill: shadeOf(mother) });
    addShape(button, "title", {}, percent(divisions.probability[division]));
  }
}

// The tree is that of the chosen cell, if it has a family.
function drawTree() {
  if ($("panel-family").hidden) return;
  const chosen = [...choice.lit].map(founderOf).find((founder) => familySize.has(founder));
  if (chosen) $("family").value = chosen.id;
  const founder = tracks.get(+$("family").value);
  $("tree-axis").replaceChildren();
  refill($("tree"), () => founder && drawFamily(founder));
  const marked = $("tree").querySelector(".chosen");
  if (marked) reveal($("tree-frame"), marked, TREE.axis);
}

function listFamilies() {
  const shown = founders.filter(({ first }) => inGroup(first)).sort((a, b) => familySize.get(b) - familySize.get(a));
  $("family").replaceChildren();
  for (const founder of shown) add($("family"), "option", `family of track ${founder.id}, ${familySize.get(founder)} cells`, { value: founder.id });
  drawTree();
}

function startTree() {
  function stretch(factor) {
    treeStretch = Math.max(1, Math.min(64, treeStretch * factor));
    drawTree();
  }
  $("family").onchange = () => visitFamily(tracks.get(+$("family").value));
  $("tree-wider").onclick = () => stretch(2);
  $("tree-narrower").onclick = () => stretch(1 / 2);
}
