// The card, which tells of what is chosen and takes the answers about it.
const MOST_LISTED = 5; // of a track's doubtful links, or a cell's possible divisions

const chanceText = (chance) => (data.questions ? percent(chance) : "");
const addTitle = (card, text) => add(add(card, "p"), "strong", text);
const lineText = (dot) => (dots.line ? ` (line ${dots.line[dot]} of the file)` : "");
const fullName = (dot) => `${dotName(dot).replace(",", `${lineText(dot)},`)}, at ${placeText(dot)}`;

function addVerdict(card, fill) {
  const controls = Object.assign(addControls(card), { id: "verdict" });
  fill(controls);
  if (choice.division !== null) addButton(controls, "Next", goOn, { id: "next" });
  else if (questions.start.length) addButton(controls, "Next place", goOn, { id: "next" });
}

// What may follow a detection or, if not `onward`, what may come before it.
function addAlternatives(card, dot, onward) {
  add(card, "h3", onward ? `What follows ${rowName(dot)}?` : `What comes before ${rowName(dot)}?`);
  const table = add(card, "table", "", { className: onward ? "successors" : "predecessors" });
  for (const i of byChance(onward ? linksFrom(dot) : linksTo(dot))) {
    const [start, end] = [links.start[i], links.end[i]];
    const other = onward ? end : start;
    const row = addRow(table, [dotName(other, whenFrom(other, dot)), chanceText(links.probability[i]), ""], () => chooseLink(start, end, choice.question));
    row.dataset.name = `${table.className} ${keyOf(start, end)}`;
    row.classList.toggle("chosen", start === choice.link?.[0] && end === choice.link?.[1]);
    addYesAndNo(row.lastChild, start, end);
  }
  if (!data.questions) return;
  if (onward && dots.divides) {
    const { lastChild } = addRow(table, ["two daughters", percent(dots.divides[dot]), ""]);
    addStatement(lastChild, "Divides", [[keyOf(dot, null), DIVIDES]]);
    addStatement(lastChild, "Does not", [[keyOf(dot, null), UNDIVIDED]], "no");
  }
  const { lastChild } = addRow(table, ["nothing", percent((onward ? dots.ends : dots.begins)[dot]), ""]);
  if (onward) addStatement(lastChild, "The track ends here", endsAt(dot), "yes ends", 1);
  else addStatement(lastChild, "The track begins here", beginsAt(dot), "yes begins", 1);
}

function addOtherAnswers(card, some) {
  for (const dot of canCorrect ? some : []) {
    const controls = addControls(card);
    addStatement(controls, `Row ${dots.row[dot]} is false`, areFalse([dot]), "no false");
    addLinkByHand(controls, dot);
  }
}

function fillLink(card, start, end) {
  addTitle(card, `Is ${rowName(end)} the next detection after ${rowName(start)}${data.divisions ? ", or a daughter's first" : ""}?`);
  addVerdict(card, (controls) => addYesAndNo(controls, start, end));
  const chance = data.questions ? ` The link's probability is ${percent(chanceOf(start, end))}.` : "";
  addNote(card, `The tracks say ${links.made[linkBetween(start, end)] ? "yes" : "no"}.${chance} The red line leads from ${fullName(start)}, to ${fullName(end)}.`);
  addAlternatives(card, start, true);
  addAlternatives(card, end, false);
  addOtherAnswers(card, [start, end]);
}

function fillDivision(card, division) {
  const mother = divisions.mother[division];
  const pairText = (i) => `rows ${daughtersAt(i).map((dot) => dots.row[dot]).join(" and ")}`;
  addTitle(card, `Does the cell of ${rowName(mother)} divide into ${pairText(division)}?`);
  addVerdict(card, (controls) => {
    addStatement(controls, "It divides so", dividesInto(division));
    addStatement(controls, "Not just then", [[keyOf(mother, null), UNDIVIDED]], "no");
    addStatement(controls, "It does not divide", neverDivides(division), "no never");
  });
  const chance = `This division's probability is ${percent(divisions.probability[division])}.`;
  addNote(card, `The tracks say ${divisions.track[division] ? "yes" : "no"}. ${chance} The red lines lead from ${fullName(mother)}.`);
  const others = placesOf(divisions.mother, mother).filter((i) => i !== division).sort((a, b) => divisions.probability[b] - divisions.probability[a]);
  if (others.length) add(card, "h3", "Other daughters that it may have");
  const table = add(card, "table");
  for (const i of others.slice(0, MOST_LISTED)) {
    const row = addRow(table, [pairText(i), percent(divisions.probability[i]), ""], () => chooseDivision(i));
    addStatement(row.lastChild, "It divides so", dividesInto(i));
  }
  addAlternatives(card, mother, true);
  for (const daughter of daughtersAt(division)) addAlternatives(card, daughter, false);
  addOtherAnswers(card, [mother, ...daughtersAt(division)]);
}

function addFacts(card, track) {
  const facts = add(card, "dl");
  function fact(name, text = "") {
    add(facts, "dt", name);
    return add(facts, "dd", text);
  }
  const addVisit = (line, text, visit) => line.append(addButton(line, text, visit), " ");
  const missed = track.high - track.low - track.dots.length;
  if (data.groups.length) fact(data.groupName, groupOf(track.first).name);
  const lasts = fact("lasts");
  addVisit(lasts, `from ${scanText(track.first)}`, () => visitTrack(track, track.dots[0]));
  addVisit(lasts, `to ${scanText(track.last)}`, () => visitTrack(track, track.dots.at(-1)));
  fact("has", counted(track.dots.length, "detection") + (missed ? `, and ${counted(missed, "scan")} without one` : ""));
  fact("is real", `with a probability of ${percent(track.real)}`);
  for (const [name, relatives] of [["mother", track.mother ? [track.mother] : []], ["daughters", track.daughters]]) {
    const line = relatives.length && fact(name);
    for (const relative of relatives) addVisit(line, `track ${relative.id}`, () => visitTrack(relative));
  }
}

function addWeakLinks(card, track) {
  const weak = track.dots.flatMap(linksTo).filter((i) => links.made[i] && links.probability[i] < SURE_LINK);
  if (!weak.length) return;
  add(card, "h3", weak.length > MOST_LISTED ? `The weakest ${MOST_LISTED} of its ${weak.length} doubtful links` : "Its doubtful links");
  const table = add(card, "table", "", { className: "weak" });
  for (const i of byChance(weak).reverse().slice(0, MOST_LISTED)) {
    const [start, end] = [links.start[i], links.end[i]];
    addRow(table, [when(start), `rows ${dots.row[start]} → ${dots.row[end]}`, percent(links.probability[i])], () => chooseLink(start, end));
  }
}

function fillTrack(card, track) {
  const title = addControls(card);
  add(title, "strong", `Track ${track.id}`).style.color = colourOf(track);
  addButton(title, "Play it", () => playTrack(track), { id: "play-track" });
  const following = add(title, "label");
  const onchange = (event) => { follow(event.target.checked); redraw(); };
  add(following, "input", "", { type: "checkbox", id: "follow", checked: view.following, onchange });
  following.append(" keep it in the centre");
  addButton(title, "Let go", () => choose({}), { id: "let-go" });
  if (track.dots.length) {
    const controls = addControls(card);
    addSameObject(controls, track);
    addStatement(controls, "This track is false", areFalse(placesOf(dots.track, track.id)), "no false-track");
    if (track.mother || track.daughters.length) addButton(controls, "Its family", () => { openTab("family"); visitFamily(founderOf(track)); });
  }
}

function fillDot(card, dot) {
  addTitle(card, `The detection in ${fullName(dot)}`);
  addAlternatives(card, dot, true);
  addAlternatives(card, dot, false);
  addOtherAnswers(card, [dot]);
}

function fillCard() {
  const card = $("card");
  if (choice.link) return fillLink(card, ...choice.link);
  if (choice.division !== null) return fillDivision(card, choice.division);
  if (choice.track) fillTrack(card, choice.track);
  if (choice.dot !== null) fillDot(card, choice.dot);
  if (!choice.track) return;
  add(card, "hr");
  addFacts(card, choice.track);
  addWeakLinks(card, choice.track);
}
