// What a person can say, in their own terms, and the answers that each such statement is made of.
const SURE_LINK = 0.99;
const HELD_LINKS = 10; // beyond which a track has forgotten what happened at its end
const NEARBY = 3; // detections on either side of a division, at which the tracker might make it instead

// A statement about a track accepts its next few links from a detection too, as far as they were sure. Else the tracker
// could keep to it by cutting that detection off its track.
function heldLinks(dot, onward) {
  const own = trackOf(dot)?.dots ?? [];
  const held = [];
  for (let i = own.indexOf(dot); i >= 0 && held.length < HELD_LINKS; i += onward ? 1 : -1) {
    const [start, end] = onward ? [own[i], own[i + 1]] : [own[i - 1], own[i]];
    if (start === undefined || end === undefined || chanceOf(start, end) < SURE_LINK) break;
    const key = keyOf(start, end);
    if (said(key) === NO || contradictedBy(key, YES).length || acceptedFrom(dots.row[start]).some((other) => other !== key)) break;
    held.push([key, YES]);
  }
  return held;
}

const endsAt = (dot) => [[keyOf(dot, null), YES], ...heldLinks(dot, false)];
const beginsAt = (dot) => [[keyOf(null, dot), YES], ...heldLinks(dot, true)];
const areFalse = (some) => some.map((dot) => [keyOf(dot, null), CLUTTER]);

// The cell divides neither here nor a little earlier or later.
function neverDivides(division) {
  const mother = divisions.mother[division];
  const near = [...alongTrack(mother, NEARBY, NEARBY), ...daughtersAt(division).flatMap((dot) => alongTrack(dot, 0, NEARBY - 1))];
  const isOpen = (dot) => [WITHDRAWN, UNDIVIDED].includes(said(keyOf(dot, null))) && acceptedFrom(dots.row[dot]).length < 2;
  return [...new Set([mother, ...near.filter(isOpen)])].map((dot) => [keyOf(dot, null), UNDIVIDED]);
}

// Other daughters that were accepted before give way to these.
function dividesInto(division) {
  const mother = divisions.mother[division];
  const keys = daughtersAt(division).map((dot) => keyOf(mother, dot));
  const others = acceptedFrom(dots.row[mother]).filter((key) => !keys.includes(key));
  return [...others.map((key) => [key, WITHDRAWN]), ...keys.map((key) => [key, YES])];
}

// A button that gives these answers, and is lit while the first `telling` of them hold.
function addStatement(parent, text, statements, className = "yes", telling = statements.length) {
  if (!canCorrect) return;
  const ariaPressed = statements.slice(0, telling).every(([key, linked]) => said(key) === linked);
  const button = addButton(parent, text, () => { stopWaiting(); say(statements); }, { className, ariaPressed });
  button.dataset.name = `${text} ${statements.at(Math.min(telling, statements.length) - 1)[0]}`;
}

function addYesAndNo(parent, start, end) {
  addStatement(parent, "Accept", [[keyOf(start, end), YES]]);
  addStatement(parent, "Reject", [[keyOf(start, end), NO]], "no");
}

function whyNotLinked(start, end) {
  if (groupOf(dots.scan[start]) !== groupOf(dots.scan[end])) return "Those are of different groups.";
  return dots.scan[start] === dots.scan[end] ? "Those two are of the same time." : null;
}

function addLinkByHand(parent, dot) {
  function take(subject) {
    const [start, end] = [dot, subject.dot].sort((a, b) => a - b);
    const refusal = whyNotLinked(start, end);
    if (refusal) return refusal;
    chooseLink(start, end, choice.question);
    say([[keyOf(start, end), YES]]);
  }
  const ask = () => waitForClick(`Click the detection that comes just before or after ${rowName(dot)}.`, take);
  if (canCorrect) addButton(parent, `Link ${rowName(dot)} to another…`, ask, { className: "by-hand" });
}

// Two tracks are one object if the first detection of the later follows the last of the earlier.
function addSameObject(parent, track) {
  function take(subject) {
    if (subject.track === track) return `That is track ${track.id} itself.`;
    const [early, late] = [track.dots, subject.track?.dots ?? [subject.dot]].sort((a, b) => a[0] - b[0]);
    const [start, end] = [early.at(-1), late[0]];
    if (dots.scan[start] >= dots.scan[end]) {
      return "Both are there at the same time. If one takes over from the other, link the two detections where it does.";
    }
    const refusal = whyNotLinked(start, end);
    if (refusal) return refusal;
    const undivided = data.divisions ? [[keyOf(start, null), UNDIVIDED]] : [];
    const rivals = acceptedFrom(dots.row[start]).filter((key) => key !== keyOf(start, end)).map((key) => [key, WITHDRAWN]);
    chooseLink(start, end);
    say([...rivals, [keyOf(start, end), YES], ...undivided, ...heldLinks(start, false), ...heldLinks(end, true)]);
  }
  const ask = () => waitForClick(`Click the track that is the same object as track ${track.id}. You can move in time first.`, take);
  if (canCorrect) addButton(parent, "Same object as…", ask, { className: "same" });
}

// Whether the answers leave nothing to ask about a link.
function isSettled(start, end) {
  const key = keyOf(start, end);
  return said(key) !== WITHDRAWN || contradictedBy(key, YES).length > 0;
}

// What the answers say of a division, or "".
function verdictOn(division) {
  const mother = divisions.mother[division];
  const keys = daughtersAt(division).map((dot) => keyOf(mother, dot));
  if (keys.every((key) => said(key) === YES)) return "yes";
  const isBarred = (key) => said(key) === NO || contradictedBy(key, YES).length > 0;
  return said(keyOf(mother, null)) === UNDIVIDED || keys.some(isBarred) ? "no" : "";
}
