// The doubtful places, and the card on which a person settles one.
const questions = data.questions ? unpack(data.questions) : { start: [], end: [] }, canCorrect = !data.correcting.refusal;
// The link on the card, its place among the questions, and the dot that waits to be linked by hand.
const review = { link: null, question: -1, linking: null };
const chanceOf = (start, end) => links.probability[linkBetween(start, end)] ?? 0;
const byChance = (found) => found.sort((a, b) => links.probability[b] - links.probability[a]);
const answerName = (linked) => (linked === undefined ? "" : linked ? "accepted" : "rejected");

function isSettled(question) {
  const [start, end] = [questions.start[question], questions.end[question]];
  const displaces = ([key, linked]) => linked && (rowsOf(key)[1] === dots.row[end] || (rowsOf(key)[0] === dots.row[start] && data.correcting.successors === 1));
  return answerTo(start, end) !== undefined || [...answers].some(displaces);
}

const questionList = pagedList($("questions"), ["", "track", data.clock, "rows", "probability", "answer"], "place", (i) => {
  const [start, end] = [questions.start[i], questions.end[i]], said = answerName(answerTo(start, end));
  const rows = `${dots.row[start]} → ${dots.row[end]}`;
  return [i + 1, trackOf[start] || trackOf[end] || "", data.labels[dots.scan[start]], rows, percent(chanceOf(start, end)), said || (isSettled(i) ? "settled" : "")];
}, showQuestion);
const answerList = pagedList($("answers"), ["rows", "answer"], "correction", (key) => [key.replace(",", " → "), answerName(answers.get(key))], (key) => dotsOf(key) && showLink(...dotsOf(key)));

function addAnswerButtons(parent, start, end) {
  for (const [text, linked] of canCorrect ? [["Accept", true], ["Reject", false]] : []) {
    const onclick = (event) => { event.stopPropagation(); answer(start, end, linked); };
    add(parent, "button", text, { className: text.toLowerCase(), ariaPressed: answerTo(start, end) === linked, onclick });
    parent.append(" ");
  }
}

// What may follow a detection or, if not `onward`, what may come before it.
function addAlternatives(card, dot, onward) {
  add(card, "h3", onward ? `What follows row ${dots.row[dot]}?` : `What comes before row ${dots.row[dot]}?`);
  const table = add(card, "table", "", { className: onward ? "successors" : "predecessors" });
  const found = byChance(onward ? linksFrom(dot) : linksTo(dot));
  for (const i of found) {
    const [start, end] = [links.start[i], links.end[i]], other = onward ? end : start;
    const name = `row ${dots.row[other]}, ${when(dots.scan[other])}${trackOf[other] ? `, track ${trackOf[other]}` : ""}`;
    const row = addRow(table, [name, data.questions ? percent(links.probability[i]) : "", ""], () => showLink(start, end, review.question));
    row.classList.toggle("chosen", start === review.link?.[0] && end === review.link?.[1]);
    addAnswerButtons(row.lastChild, start, end);
  }
  if (!data.questions) return;
  const row = addRow(table, [onward ? "nothing: the track ends" : "nothing: the track begins", percent((onward ? dots.ends : dots.begins)[dot]), ""]);
  const rejectAll = () => amend(() => { for (const i of found) answers.set(keyOf(links.start[i], links.end[i]), false); });
  if (canCorrect && found.length) add(row.lastChild, "button", "Reject all these", { onclick: rejectAll });
}

function addLinkByHand(parent, dot) {
  const onclick = () => { review.linking = dot; describePointer(); };
  if (canCorrect) add(parent, "button", `Link row ${dots.row[dot]} to another…`, { className: "by-hand", onclick });
}

function linkByHand(dot) {
  const ends = [review.linking, dot].sort((a, b) => a - b), [first, last] = ends.map((end) => dots.scan[end]);
  if (first === last || groupOf(first) !== groupOf(last)) {
    $("pointer").textContent = "Two detections of one scan, or of different groups, cannot be linked. Click another, or press Escape.";
    return;
  }
  review.linking = null;
  if (!answerTo(...ends)) answer(...ends, true);
  showLink(...ends, review.question);
}

function fillPlace() {
  const card = $("place");
  card.replaceChildren();
  if (!review.link) return;
  const [start, end] = review.link, made = links.made[linkBetween(start, end)];
  add(add(card, "p"), "strong", `Is row ${dots.row[end]} the next detection after row ${dots.row[start]}?`);
  const chance = data.questions ? ` The link's probability is ${percent(chanceOf(start, end))}.` : "";
  add(card, "p", `The tracks say ${made ? "yes" : "no"}.${chance} The red line leads from ${dotName(start)}, to ${dotName(end)}.`, { className: "note" });
  const controls = add(card, "div", "", { className: "controls", id: "verdict" });
  addAnswerButtons(controls, start, end);
  if (questions.start.length) add(controls, "button", "Next place", { id: "next", onclick: nextQuestion });
  addAlternatives(card, start, true);
  addAlternatives(card, end, false);
  const footer = add(card, "div", "", { className: "controls" });
  for (const dot of review.link) addLinkByHand(footer, dot);
}

function refreshReview() {
  answerList.items = [...answers.keys()].reverse();
  for (const list of [questionList, answerList]) list.draw();
  $("answers").hidden = !answers.size;
  $("answer-count").textContent = counted(answers.size, "correction") + (correctionsText() === savedText ? "" : ", not saved yet");
  $("undo").disabled = !earlierAnswers.length;
  $("save").disabled = !answers.size && !data.correcting.given.length;
  fillPlace();
  fillDetails();
  redraw();
}

function showLink(start, end, question = -1) {
  Object.assign(review, { link: [start, end], question });
  const rivals = [...byChance(linksFrom(start)).slice(0, 4).map((i) => links.end[i]), ...byChance(linksTo(end)).slice(0, 4).map((i) => links.start[i])];
  view.track = 0;
  openTab("review");
  fillPlace();
  questionList.choose(question);
  showDots([...new Set([start, end, ...rivals])], review.link);
}

function showQuestion(i) {
  showLink(questions.start[i], questions.end[i], i);
}

function nextQuestion() {
  const open = (i) => i !== review.question && !isSettled(i), { items } = questionList;
  const next = items.find((i) => i > review.question && open(i)) ?? items.find(open);
  if (next !== undefined) showQuestion(next);
}

function startReview() {
  const count = questions.start.length;
  const note = count ? "Each place is a link that may be wrong. Those that matter most come first. Click one to see it." : "No link is in doubt.";
  $("doubt-note").textContent = [data.questions && note, data.correcting.refusal].filter(Boolean).join(" ");
  $("correcting").hidden = $("saving").hidden = !canCorrect;
  $("questions").hidden = !count;
  $("command").textContent = commandText();
  $("undo").onclick = undo;
  $("save").onclick = saveCorrections;
  questionList.items = range(0, count);
  overlays.push(drawAnswers);
  const give = (linked) => () => canCorrect && review.link && !$("panel-review").hidden && answer(...review.link, linked);
  const keys = { a: give(true), r: give(false), n: nextQuestion, u: undo, escape: () => { review.linking = null; describePointer(); } };
  document.onkeydown = (event) => {
    if (!event.target.matches?.("input[type=search], select") && !event.ctrlKey && !event.metaKey && !event.altKey) keys[event.key.toLowerCase()]?.();
  };
  window.onbeforeunload = (event) => { if (correctionsText() !== savedText) event.preventDefault(); };
  refreshReview();
}
