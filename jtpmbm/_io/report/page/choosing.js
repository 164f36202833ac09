// What the person has chosen: a link, a division, or a track and a detection. The map, the card and the lists all show it.
const NOTHING = {
  link: null, // its two dots
  question: null, // the place among the questions from which the person came to it
  division: null,
  track: null,
  dot: null,
  marked: [], // dots that get a ring and a label
  lines: [], // pairs of dots
  lit: new Set(), // tracks that are not faded
};
const MOST_RIVALS = 4; // that are marked at each end of a link
let choice = NOTHING;
let waiting = null; // what to do with the next click on the map, if a button has asked for one

function refresh() {
  if (canCorrect) showSaving();
  refreshLists();
  refill($("card"), fillCard);
  redraw();
}

function choose(parts) {
  if (parts.track !== choice.track) follow(false);
  choice = { ...NOTHING, ...parts };
  choice.lit = parts.lit ?? new Set(choice.marked.map(trackOf).filter(Boolean));
  stopWaiting();
  refresh();
  markInLists();
  if ($("card").firstChild) reveal($("panels"), $("card"), 0, 130);
}

// Move the map to what is chosen.
function showChoice() {
  if (choice.marked.length) showDots(choice.marked);
  else if (choice.track) showTracks([choice.track]);
  else showTracks([...choice.lit]);
  $("workplace").scrollIntoView({ block: "nearest" });
}

function chooseLink(start, end, question = null) {
  const followers = byChance(linksFrom(start)).slice(0, MOST_RIVALS).map((i) => links.end[i]);
  const forerunners = byChance(linksTo(end)).slice(0, MOST_RIVALS).map((i) => links.start[i]);
  choose({ link: [start, end], question, lines: [[start, end]], marked: [...new Set([start, end, ...followers, ...forerunners])] });
  showChoice();
}

const chooseQuestion = (i) => chooseLink(questions.start[i], questions.end[i], i);

function chooseDivision(division) {
  const mother = divisions.mother[division];
  const daughters = daughtersAt(division);
  choose({ division, lines: daughters.map((dot) => [mother, dot]), marked: [mother, ...daughters] });
  showChoice();
}

// Choose a track, with its family, or a detection, or both.
function chooseTrack(track, dot = null) {
  const lit = new Set(track ? [track, ...descendants(founderOf(track))] : []);
  choose({ track, dot, lit, marked: dot === null ? [] : [dot] });
}

function visitTrack(track, dot = null) {
  chooseTrack(track, dot);
  showChoice();
}

const visitDot = (dot) => visitTrack(trackOf(dot), dot);

function visitFamily(founder) {
  choose({ lit: new Set(descendants(founder)) });
  showChoice();
}

// Ask for a click on the map. `take` gets what was clicked, and returns why that will not do, if it will not.
function waitForClick(request, take) {
  waiting = take;
  $("waiting-text").textContent = request;
  $("waiting").hidden = false;
  $("map").classList.add("waiting");
}

function stopWaiting() {
  waiting = null;
  $("waiting").hidden = true;
  $("map").classList.remove("waiting");
}

function clickMap(subject) {
  if (!subject) return;
  if (!waiting) return chooseTrack(subject.track, subject.dot);
  const refusal = waiting(subject);
  if (refusal) $("waiting-text").textContent = `${refusal} Click another.`;
}

function startChoosing() {
  const keys = {
    a: () => $("card").querySelector("#verdict .yes")?.click(),
    r: () => $("card").querySelector("#verdict .no")?.click(),
    n: goOn,
    u: undo,
    escape: () => (waiting ? stopWaiting() : choose({})),
  };
  $("cancel").onclick = stopWaiting;
  document.onkeydown = (event) => {
    const isTyping = event.target.matches?.("input[type=search], select");
    if (!isTyping && !event.repeat && !event.ctrlKey && !event.metaKey && !event.altKey) keys[event.key.toLowerCase()]?.();
  };
}
