// The person's answers. Each is a line of the table of corrections, and is known by its two rows: "3,5" for a link,
// "3," for what follows row 3, and ",5" for what comes before row 5. One that is taken back stays, as withdrawn, so
// that no older file can bring it back.
const [YES, NO, CLUTTER, DIVIDES, UNDIVIDED, WITHDRAWN] = ["1", "0", "clutter", "divides", "undivided", "withdrawn"];
const canCorrect = Boolean(data.correcting);
const mostSuccessors = data.divisions ? 2 : 1;

const keyOf = (start, end) => [start, end].map((dot) => (dot === null ? "" : dots.row[dot])).join();
const rowsOf = (key) => key.split(",");
const isLink = (key) => !rowsOf(key).includes("");

// The dots that an answer is about, if they are on the map.
function dotsOf(key) {
  const ends = rowsOf(key).filter(Boolean).map((row) => dotOfRow[row] ?? -1);
  return ends.includes(-1) ? [] : ends;
}

// A line has the cells of the table: from_row, to_row, linked and answered.
const fromLines = (lines) => new Map(lines.map(([start, end, linked, answered]) => [`${start},${end}`, { linked, answered }]));
const toLines = (table) => [...table].map(([key, { linked, answered }]) => [...rowsOf(key), linked, answered]);

const applied = fromLines(data.correcting?.applied ?? []); // those that this result was made with
const earlierAnswers = [];
let answers = new Map(applied);

const saidIn = (table, key) => table.get(key)?.linked ?? WITHDRAWN;
const said = (key) => saidIn(answers, key);
const isApplied = (key) => said(key) === saidIn(applied, key);
const heldAnswers = () => [...answers].filter(([, { linked }]) => linked !== WITHDRAWN);
const latestTime = () => [...answers.values()].reduce((latest, { answered }) => (answered > latest ? answered : latest), "");

// The present, or just after the latest answer if this computer's clock is behind that.
const timeOfAnswer = () => new Date(Math.max(Date.now(), (Date.parse(latestTime()) || 0) + 1)).toISOString();

function answerText(key, linked = said(key)) {
  const [start, end] = rowsOf(key);
  if (isLink(key)) return `row ${start} ${linked === YES ? "leads" : "does not lead"} to row ${end}`;
  if (!start) return `a track begins at row ${end}`;
  return {
    [YES]: `a track ends at row ${start}`,
    [CLUTTER]: `row ${start} is false`,
    [DIVIDES]: `the cell divides after row ${start}`,
    [UNDIVIDED]: `the cell does not divide after row ${start}`,
  }[linked];
}

// The lines of one statement have one time. Returns the keys of each statement, with its main line first.
function statementsOf(keys, table = answers) {
  const found = new Map();
  for (const key of keys) {
    const { linked, answered } = table.get(key);
    const name = `${answered || key} ${linked === WITHDRAWN}`;
    if (!found.has(name)) found.set(name, []);
    found.get(name).push(key);
  }
  return [...found.values()];
}

const heldStatements = (table) => statementsOf([...table.keys()].filter((key) => saidIn(table, key) !== WITHDRAWN), table);

// The words for a statement, from the pairs of a key and a word that it is made of.
function statementText(lines) {
  const [[start, daughter], [other, sister] = []] = lines.map(([key]) => rowsOf(key));
  const isDivision = lines.length === 2 && start === other && lines.every(([key, linked]) => isLink(key) && linked === YES);
  if (isDivision) return `row ${start} divides into rows ${daughter} and ${sister}`;
  return answerText(...lines[0]) + (lines.length > 1 ? `, with ${counted(lines.length - 1, "more line")}` : "");
}

// The row for which an answer settles what comes before it, or "".
const arrivalOf = (key, linked) => (linked === YES ? rowsOf(key)[1] : linked === CLUTTER ? rowsOf(key)[0] : "");
const acceptedFrom = (row) => [...answers.keys()].filter((key) => key.startsWith(`${row},`) && isLink(key) && said(key) === YES);

// The keys of the other answers that cannot be true beside this one.
function contradictedBy(key, linked) {
  const [start] = rowsOf(key);
  const arrival = arrivalOf(key, linked);
  const found = arrival ? [...answers.keys()].filter((other) => arrivalOf(other, said(other)) === arrival) : [];
  const onward = start ? acceptedFrom(start).filter((other) => other !== key) : [];
  const allowedBy = (word) => ({ [YES]: 0, [CLUTTER]: 0, [UNDIVIDED]: 1 })[word] ?? mostSuccessors;
  if (!isLink(key) && onward.length > allowedBy(linked)) found.push(...onward);
  if (isLink(key) && linked === YES) {
    if (onward.length >= mostSuccessors) found.push(onward.shift());
    if (onward.length >= allowedBy(said(`${start},`))) found.push(`${start},`);
  }
  return [...new Set(found)].filter((other) => other !== key);
}

// Take in an answer of some time, unless a later one says otherwise. It withdraws the earlier ones that it contradicts.
function record(key, linked, answered) {
  if (answers.has(key) && answers.get(key).answered >= answered) return;
  const rivals = contradictedBy(key, linked);
  if (rivals.some((other) => answers.get(other).answered > answered)) return;
  for (const other of rivals) answers.set(other, { linked: WITHDRAWN, answered });
  answers.delete(key);
  answers.set(key, { linked, answered });
}

function recordLines(lines) {
  const oldestFirst = [...fromLines(lines)].sort(([, a], [, b]) => (a.answered > b.answered) - (a.answered < b.answered));
  for (const [key, { linked, answered }] of oldestFirst) record(key, linked, answered);
}

// Change the answers in one step that can be undone. Returns the words for those that no longer hold.
function amend(change) {
  const before = answers;
  earlierAnswers.push(before);
  answers = new Map(before);
  change();
  keepAnswers();
  refresh();
  return [...before].filter(([key, { linked }]) => ![WITHDRAWN, said(key)].includes(linked)).map(([key, { linked }]) => answerText(key, linked));
}

const listText = (texts) => texts.slice(0, 3).join("; ") + (texts.length > 3 ? `; and ${number(texts.length - 3)} more` : "");

// Give answers, as pairs of a key and a word. To give one again changes nothing.
function say(statements) {
  const news = statements.filter(([key, linked]) => said(key) !== linked);
  const kept = (key) => !statements.some(([other, linked]) => other === key && linked !== YES);
  const third = news.find(([key, linked]) => isLink(key) && linked === YES && acceptedFrom(rowsOf(key)[0]).filter(kept).length === 2);
  if (third) return notify(`Row ${rowsOf(third[0])[0]} has two daughters already. Say no to one of them first.`, true);
  const answered = timeOfAnswer();
  const gone = news.length ? amend(() => { for (const [key, linked] of news) record(key, linked, answered); }) : [];
  const given = statements.filter(([, linked]) => linked !== WITHDRAWN);
  notify([given.length && `Noted: ${statementText(given)}.`, gone.length && `Taken back: ${listText(gone)}.`].filter(Boolean).join(" "));
}

function undo() {
  if (!earlierAnswers.length) return;
  answers = earlierAnswers.pop();
  keepAnswers();
  refresh();
  notify("The last step was undone.");
}
