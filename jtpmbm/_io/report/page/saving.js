// Keeping the answers: in the browser at every step, and in a file that a command applies.
const COLUMNS = ["from_row", "to_row", "linked", "answered"];
const SPELLINGS = { "1.0": YES, true: YES, yes: YES, "0.0": NO, false: NO, no: NO };
const STORE = `jtpmbm answers ${data.correcting?.fingerprint}`;

const correctionsText = () => [COLUMNS, ...toLines(answers), []].map((cells) => cells.join()).join("\n");
const unapplied = () => [...answers.keys()].filter((key) => !isApplied(key));
let savedText = "";
let isKept = true; // whether the browser holds the answers

function keepAnswers() {
  try {
    localStorage.setItem(STORE, JSON.stringify({ lines: toLines(answers), savedText }));
    isKept = true;
  } catch {
    isKept = false;
  }
}

// Add what the browser has kept, from any report of these detections, to what this result was made with.
function restoreAnswers() {
  try {
    const kept = JSON.parse(localStorage.getItem(STORE)) ?? { lines: [], savedText: "" };
    answers = new Map(applied);
    savedText = kept.savedText;
    recordLines(kept.lines);
  } catch {
    isKept = false;
  }
}

// Each state of the answers has its own name, so the command cannot pick up an older download.
function fileName() {
  const [day, time] = latestTime().replace(/[-:.Z]/g, "").split("T");
  return day ? `corrections-${day}-${time}.csv` : "corrections.csv";
}

function saveCorrections() {
  savedText = correctionsText();
  const address = URL.createObjectURL(new Blob([savedText], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href: address, download: fileName() }).click();
  keepAnswers();
  refresh();
  openTab("answers");
  reveal($("panels"), $("command"));
  notify(`Saved as ${fileName()}. The command under Answers applies it.`);
}

// One line of a file as this page holds it, answered `now` unless it says otherwise. Throws what is wrong with it.
function checkedLine(cells, now) {
  let [start, end, linked, answered] = cells;
  const isRow = (text) => /^\d+(\.0*)?$/.test(text) && (data.placeless ? +text < data.correcting.rows : dotOfRow[+text] >= 0);
  if (!(start || end) || [start, end].some((text) => text && !isRow(text))) throw new Error("names a row that is no detection here");
  [start, end] = [start, end].map((text) => text && String(+text));
  linked = Object.hasOwn(SPELLINGS, linked) ? SPELLINGS[linked] : linked;
  const words = start && end ? [YES, NO] : [YES, CLUTTER, UNDIVIDED, ...(data.divisions ? [DIVIDES] : [])];
  if (![...words, WITHDRAWN].includes(linked)) throw new Error(`must have ${words.join(" or ")} under linked`);
  if (answered && !(/^\d{4}-/.test(answered) && Date.parse(answered))) throw new Error("has something else than a time under answered");
  const [one, other] = dotsOf(`${start},${end}`).map((dot) => dots.scan[dot]);
  if (start && end && linked === YES && one !== undefined && (one === other || groupOf(one) !== groupOf(other))) {
    throw new Error("links two detections of one scan, or of different groups");
  }
  if (one > other || (!start && ![YES, WITHDRAWN].includes(linked))) [start, end] = [end, start];
  return [start, end, linked, answered ? new Date(answered).toISOString() : now];
}

function parsedLines(text) {
  const separator = ["\t", ";", ","].find((mark) => text.includes(mark)) ?? ",";
  const rows = text.split(/\r\n?|\n/).map((line) => line.split(separator).map((cell) => cell.replaceAll('"', "").trim()));
  const names = (cells) => cells.map((cell) => cell.toLowerCase());
  const header = rows.findIndex((cells) => COLUMNS.slice(0, 3).every((name) => names(cells).includes(name)));
  if (header < 0) throw new Error("it lacks the columns from_row, to_row and linked");
  const places = COLUMNS.map((name) => names(rows[header]).indexOf(name));
  const now = Date.parse(timeOfAnswer());
  return rows.flatMap((cells, i) => {
    if (i <= header || !cells.some(Boolean)) return [];
    const [start, end, linked, answered] = places.map((place) => cells[place] ?? "");
    try {
      return [checkedLine([start, end, linked.toLowerCase(), answered], new Date(now + i).toISOString())];
    } catch (error) {
      throw new Error(`its line ${i + 1} ${error.message}`);
    }
  });
}

async function loadCorrections(file) {
  let lines;
  try {
    lines = parsedLines(await file.text());
  } catch (error) {
    return notify(`${file.name} was not loaded, since ${error.message}.`, true);
  }
  const gone = amend(() => recordLines(lines));
  const overruled = lines.filter(([start, end, linked]) => said(`${start},${end}`) !== linked).length;
  notify([
    `Loaded ${counted(lines.length - overruled, "line")} of ${file.name}.`,
    overruled && `Later answers overrule ${number(overruled)} more.`,
    gone.length && `Taken back: ${listText(gone)}.`,
  ].filter(Boolean).join(" "));
}

// The folder that the page was opened from, or null if a server hides it.
function ownFolder() {
  if (location.protocol !== "file:") return null;
  const path = decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "").replace(/^\/(?=\w:)/, "") || "/";
  return location.host ? `//${location.host}${path}` : path;
}

function commandText() {
  const folder = ownFolder() ?? ".";
  const { functions } = data.correcting;
  if (functions) return `jtpmbm.correct(${[JSON.stringify(folder), JSON.stringify(fileName()), ...functions.map((name) => `${name}=${name}`)].join(", ")})`;
  const onWindows = /^(\w:|\/\/)/.test(folder);
  const quoted = /^[\w/.:-]+$/.test(folder) ? folder : onWindows ? `"${folder}"` : `'${folder.replaceAll("'", "'\\''")}'`;
  return `jtpmbm correct ${quoted} ${fileName()}`;
}

const isUnsaved = () => unapplied().length > 0 && correctionsText() !== savedText;

function showSaving() {
  const state = !unapplied().length ? "" : isUnsaved() ? ", not saved yet" : ", saved but not applied";
  $("answer-count").textContent = counted(heldStatements(answers).length, "answer") + state;
  $("undo").disabled = !earlierAnswers.length;
  $("save").disabled = !answers.size;
  $("command").textContent = commandText();
}

function startSaving() {
  restoreAnswers();
  const how = data.correcting.functions ? "run this in your Python program" : "run this";
  const where = ownFolder() ? `Then ${how} in the folder that holds the saved file` : `Then move the file into this result's folder, and ${how} there`;
  $("applying").textContent = `Save your corrections. ${where}. It replaces this result, and a reload shows the new one.`;
  $("undo").onclick = undo;
  $("save").onclick = (event) => { if (event.detail < 2) saveCorrections(); };
  $("load").onclick = () => $("file").click();
  $("file").onchange = async () => {
    if ($("file").files.length) await loadCorrections($("file").files[0]);
    $("file").value = "";
  };
  window.onstorage = (event) => { // another window has answered
    if (event.key !== STORE || !event.newValue) return;
    earlierAnswers.length = 0;
    restoreAnswers();
    refresh();
  };
  window.onbeforeunload = (event) => { if (!isKept && isUnsaved()) event.preventDefault(); };
}
