// The person's answers, by the rows of a link's two detections. Those that this run was given are among them.
const keyOf = (start, end) => `${dots.row[start]},${dots.row[end]}`, rowsOf = (key) => key.split(",").map(Number);
const earlierAnswers = [];
let answers = new Map(data.correcting.given.map(([start, end, linked]) => [`${start},${end}`, Boolean(linked)]));
const answerTo = (start, end) => answers.get(keyOf(start, end));
const correctionsText = () => ["from_row,to_row,linked", ...[...answers].map(([key, linked]) => `${key},${+linked}`), ""].join("\n");
let savedText = correctionsText();

// Change the answers in one step that can be undone.
function amend(change) {
  earlierAnswers.push(answers);
  answers = new Map(answers);
  change();
  refreshReview();
}

// Giving the same answer again takes it back. An accepted link displaces the accepted ones that contradict it.
function answer(start, end, linked) {
  amend(() => {
    const key = keyOf(start, end), rows = rowsOf(key), same = answers.get(key) === linked;
    answers.delete(key);
    if (same) return;
    const sharing = (side) => [...answers].filter(([other, accepted]) => linked && accepted && rowsOf(other)[side] === rows[side]);
    for (const [other] of [...sharing(1), ...sharing(0).reverse().slice(data.correcting.successors - 1)]) answers.delete(other);
    answers.set(key, linked);
  });
}

function undo() {
  answers = earlierAnswers.pop() ?? answers;
  refreshReview();
}

function saveCorrections() {
  savedText = correctionsText();
  const address = URL.createObjectURL(new Blob([savedText], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href: address, download: data.correcting.file }).click();
  refreshReview();
  $("command").scrollIntoView({ block: "nearest" });
}

// The command that applies the saved file. The result's folder is the one that this page was opened from.
function commandText() {
  const { text, language } = data.correcting.command;
  const here = decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "").replace(/^\/(?=\w:)/, "");
  const folder = location.protocol !== "file:" ? "out" : location.host ? `//${location.host}${here}` : here;
  const forShell = (path) => (/^[\w/.:-]+$/.test(path) ? path : language === "windows" ? `"${path}"` : `'${path.replaceAll("'", "'\\''")}'`);
  const quoted = language === "python" ? JSON.stringify : forShell;
  return text.replace(/@(folder|model)@/g, (_, kind) => quoted(kind === "folder" ? folder : `${folder}/model.toml`));
}

function drawAnswers(plot) {
  const at = pixelsOf(dots), [first, last] = shownScans(), paths = [new Path2D(), new Path2D()];
  for (const [key, linked] of answers) {
    const ends = dotsOf(key);
    if (ends && dots.scan[ends[1]] >= first && dots.scan[ends[0]] <= last) segment(plot, paths[+linked], ...ends.map(at));
  }
  stroke(plot.pen, paths[0], "#777", 5, [2, 3]);
  stroke(plot.pen, paths[1], ACCEPTED, 7);
}

const dotOfRow = new Int32Array(extent(dots.row)[1] + 1).fill(-1);
dots.row.forEach((row, dot) => { dotOfRow[row] = dot; });

// The two dots of an answer, if both are on the map.
function dotsOf(key) {
  const ends = rowsOf(key).map((row) => dotOfRow[row] ?? -1);
  return ends.includes(-1) ? null : ends;
}
