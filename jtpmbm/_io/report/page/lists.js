// The lists of doubtful places, tracks, divisions, changes and answers. All but the last keep to the shown group.
const ORDERS = { id: (track) => track.id, length: (track) => -track.dots.length, real: (track) => track.real, weakest: (track) => track.weakest };
const LEAST_DIVISION = 0.1; // probability from which one is listed though the tracks lack it

const inGroup = (scan) => groupOf(scan) === groupOf(view.scan);
const questionEnds = (i) => [questions.start[i], questions.end[i]];

const questionList = pagedList($("questions"), ["track", data.clock.name, "rows", "probability", "answer"], "place", (i) => {
  const [start, end] = questionEnds(i);
  const answer = { [YES]: "accepted", [NO]: "rejected" }[said(keyOf(start, end))] ?? (isSettled(start, end) ? "settled" : "");
  return [dots.track[start] || dots.track[end] || "", stampOf(start), `${dots.row[start]} → ${dots.row[end]}`, percent(chanceOf(start, end)), answer];
}, chooseQuestion);

const trackList = pagedList($("track-list"), ["track", `first ${data.clock.name}`, "detections", "is real", "weakest link"], "track", (track) => (
  [track.id, data.clock.labels[track.first], track.dots.length, percent(track.real), chanceText(track.weakest)]
), (track) => visitTrack(track, searchedDot()));

const divisionList = pagedList($("divisions"), ["track", data.clock.name, "rows", "probability", "made", "answer"], "division", (i) => {
  const mother = divisions.mother[i];
  const rows = `${dots.row[mother]} → ${daughtersAt(i).map((dot) => dots.row[dot]).join(", ")}`;
  return [dots.track[mother] || "", stampOf(mother), rows, percent(divisions.probability[i]), divisions.track[i] ? "yes" : "no", verdictOn(i)];
}, chooseDivision);

const changeList = pagedList($("changes"), ["track", "what changed"], "track", (change) => [change.track_id, changeText(change)], visitChange);

const answerList = pagedList($("answers"), ["answer", "applied", ""], "answer", (keys) => {
  const isWithdrawn = said(keys[0]) === WITHDRAWN;
  const text = statementText(keys.map((key) => [key, saidIn(isWithdrawn ? applied : answers, key)]));
  return [isWithdrawn ? `taken back: ${text}` : text, keys.every(isApplied) ? "yes" : "not yet", ""];
}, ([key]) => visitAnswer(key), addTakeBack);

function addTakeBack(row, keys) {
  if (said(keys[0]) !== WITHDRAWN) addButton(row.lastChild, "Take back", () => say(keys.map((key) => [key, WITHDRAWN])));
}

function changeText({ change, gained, lost, sources, heirs }) {
  const among = (word, ids) => (ids.length ? ` (${word} track ${ids.slice(0, 5).join(", ")}${ids.length > 5 ? ", …" : ""})` : "");
  const parts = [
    change !== "changed" && `is ${change}`,
    gained && `gained ${counted(gained, "detection")}${among("from", sources)}`,
    lost && `lost ${counted(lost, "detection")}${among("to", heirs)}`,
  ].filter(Boolean);
  return parts.join("; ") || "has another mother or other daughters";
}

function visitChange(change) {
  const dot = dotOfRow[change.row] ?? -1;
  const track = tracks.get(change.track_id);
  if (dot >= 0 || track) visitTrack(track ?? trackOf(dot), dot < 0 ? null : dot);
  changeList.choose(change);
}

function visitAnswer(key) {
  const ends = dotsOf(key);
  if (ends.length === 2) chooseLink(...ends);
  else if (ends.length) visitDot(ends[0]);
}

// The detection that the search names by its row or its line, or null.
function searchedDot() {
  const [, kind, digits] = $("search").value.toLowerCase().match(/(row|line)\D*(\d+)/) ?? [];
  const dot = dots[kind]?.indexOf(+digits) ?? -1;
  return dot < 0 ? null : dot;
}

// A search looks in all groups. The track with just that number comes first, whatever the order.
function listTracks() {
  const text = $("search").value.trim().toLowerCase();
  const digits = text.match(/\d+/)?.[0];
  const holder = trackOf(searchedDot());
  const fits = !text ? (track) => inGroup(track.first) : /row|line/.test(text) ? (track) => track === holder : (track) => String(track.id).startsWith(+digits);
  const key = ORDERS[$("order").value];
  trackList.show([...tracks.values()].filter(fits).sort((a, b) => (b.id === +digits) - (a.id === +digits) || key(a) - key(b)));
}

function fillLists() {
  const isListed = (i) => divisions.track[i] || divisions.probability[i] >= LEAST_DIVISION;
  const scanOf = (change) => dots.scan[dotOfRow[change.row]] ?? view.scan;
  questionList.show(range(0, questions.start.length).filter((i) => inGroup(dots.scan[questions.start[i]])));
  divisionList.show(range(0, divisions.mother.length).filter((i) => isListed(i) && inGroup(dots.scan[divisions.mother[i]])));
  changeList.show((data.changes ?? []).filter((change) => inGroup(scanOf(change))));
  listTracks();
  listFamilies();
  const note = questionList.items.length ? "Links that may be wrong. Those that matter most come first." : "No link is in doubt.";
  $("doubt-note").textContent = data.questions ? note : "This method gives no link probabilities, and takes no corrections.";
}

function refreshLists() {
  answerList.items = statementsOf([...answers.keys()].filter((key) => said(key) !== WITHDRAWN || !isApplied(key))).reverse();
  for (const list of [questionList, divisionList, answerList]) list.draw();
}

function markInLists() {
  questionList.choose(choice.question);
  trackList.choose(choice.track);
  divisionList.choose(choice.division);
  drawTree();
}

// Go on to the next open division or, unless one is chosen, to the next open place.
function goOn() {
  const [{ items }, current, isOpen, visit] = choice.division === null
    ? [questionList, choice.question, (i) => !isSettled(...questionEnds(i)), chooseQuestion]
    : [divisionList, choice.division, (i) => !verdictOn(i), chooseDivision];
  const place = items.indexOf(current);
  const next = [...items.slice(place + 1), ...items.slice(0, Math.max(place, 0))].find(isOpen);
  stopWaiting();
  if (next === undefined) notify("No other question is open here.");
  else visit(next);
}

function startLists() {
  $("search").oninput = $("order").onchange = listTracks;
  $("search").onkeydown = (event) => {
    if (event.key !== "Enter") return;
    if (searchedDot() !== null) visitDot(searchedDot());
    else if (trackList.items.length) visitTrack(trackList.items[0]);
  };
  fillLists();
}
