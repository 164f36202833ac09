// The list of tracks, and the details of one.
const ORDERS = { id: (track) => track.id, length: (track) => -track.length, real: (track) => track.real, weakest: (track) => track.weakest };
const spanOf = (track) => [points.scan[track.low], points.scan[track.high - 1]];
let chosenDot = -1;

const trackList = pagedList($("track-list"), ["track", `first ${data.clock}`, "detections", "is real", "weakest link"], "track", (track) => [
  track.id, data.labels[spanOf(track)[0]], track.length, percent(track.real), data.questions ? percent(track.weakest) : "",
], (track) => showTrack(track.id, searchedDot()));

// The detection that the search names by its row or its line, or -1.
function searchedDot() {
  const [, kind, digits] = $("search").value.toLowerCase().match(/(row|line)\D*(\d+)/) ?? [];
  return kind ? dots[kind]?.indexOf(+digits) ?? -1 : -1;
}

function listTracks() {
  const text = $("search").value.trim().toLowerCase(), key = ORDERS[$("order").value], dot = searchedDot();
  const fits = (track) => (/row|line/.test(text) ? track.id === trackOf[dot] : !text || String(track.id).startsWith(text.match(/\d+/)?.[0] ?? "none"));
  Object.assign(trackList, { items: [...tracks.values()].filter(fits).sort((a, b) => key(a) - key(b)), page: 0 });
  trackList.draw();
}

function addFacts(card, track) {
  const [first, last] = spanOf(track), facts = add(card, "dl"), trackPoints = range(track.low, track.high);
  const fact = (name, text = "") => { add(facts, "dt", name); return add(facts, "dd", text); };
  if (data.groups.length) fact(data.groupName, groups[groupOf(first)].name);
  fact("lasts", `from ${when(first)} to ${data.labels[last]}`);
  fact("has", `${counted(track.length, "detection")}, and ${counted(trackPoints.length - track.length, "scan")} without one`);
  fact("is real", `with a probability of ${percent(track.real)}`);
  for (const [name, relatives] of Object.entries(familyOf(track.id)).filter(([, found]) => found.length)) {
    const line = fact(name);
    for (const id of relatives) add(line, "button", `track ${id}`, { onclick: () => showTrack(id) });
  }
  const made = trackPoints.flatMap((i) => (points.dot[i] < 0 ? [] : linksTo(points.dot[i]))).filter((i) => links.made[i] && links.probability[i] < 0.99);
  if (!made.length) return;
  add(card, "h3", made.length > 5 ? `The weakest 5 of its ${made.length} doubtful links` : "Its doubtful links");
  const table = add(card, "table");
  for (const i of byChance(made).reverse().slice(0, 5)) {
    const cells = [when(dots.scan[links.start[i]]), `rows ${dots.row[links.start[i]]} → ${dots.row[links.end[i]]}`, percent(links.probability[i])];
    addRow(table, cells, () => showLink(links.start[i], links.end[i]));
  }
}

function fillDetails() {
  const card = $("details"), track = tracks.get(view.track), following = $("follow")?.checked ?? false;
  card.replaceChildren();
  if (track) {
    const title = add(card, "div", "", { className: "controls" });
    add(title, "strong", `Track ${track.id}`).style.color = colourOf(track.id);
    const choice = add(title, "label");
    add(choice, "input", "", { type: "checkbox", id: "follow", checked: following, oninput: redraw });
    choice.append(" keep it in the centre");
    add(title, "button", "Play it", { onclick: () => { $("follow").checked = true; $("time").value = spanOf(track)[0]; play(true); } });
    addFacts(card, track);
  }
  if (chosenDot < 0) return;
  add(add(card, "p"), "strong", `The detection in ${dotName(chosenDot)}`);
  addAlternatives(card, chosenDot, false);
  addAlternatives(card, chosenDot, true);
  addLinkByHand(add(card, "div", "", { className: "controls" }), chosenDot);
}

// Single out a track, or 0 for none, and one detection. If it should `move`, the map goes there.
function showTrack(id, dot = -1, move = true) {
  const track = tracks.get(id);
  chosenDot = dot;
  Object.assign(view, { track: id, marked: dot < 0 ? [] : [dot], link: null });
  openTab("tracks");
  fillDetails();
  trackList.choose(track);
  if (move && track) {
    showScans(...spanOf(track));
    fitView(boundsOf(points, range(track.low, track.high)), 1.6, 0.05);
  } else if (move) showDots([dot]);
  redraw();
}

function startTracks() {
  $("search").oninput = $("order").oninput = listTracks;
  $("search").onkeydown = (event) => {
    const dot = searchedDot(), id = dot < 0 ? trackList.items[0]?.id : trackOf[dot];
    if (event.key === "Enter" && id !== undefined) showTrack(id, dot);
  };
  listTracks();
}
