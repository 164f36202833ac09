// The page's text, and its start.
function fatesText() {
  const { track, clutter, echo, ghost } = data.fates;
  const others = [[clutter, "clutter"], [echo, "echoes"], [ghost, "ghosts"]].filter(([count]) => count);
  return [
    `${number(track)} went to tracks${others.map(([count, name]) => `, ${number(count)} to ${name}`).join("")}.`,
    data.divisions && `The tracks have ${counted(divisions.track.filter(Boolean).length, "division")}.`,
    data.placeless && "The detections have no position, so each is drawn where its track was, and clutter not at all.",
    data.offsets && "Places and times are shown without the sensors' offsets.",
  ].filter(Boolean).join(" ");
}

function changesText() {
  const count = (kind) => data.changes.filter(({ change }) => change === kind).length;
  const same = tracks.size - count("changed") - count("new");
  const changes = [`${number(count("changed"))} changed`, `${number(count("new"))} new`, `${number(count("gone"))} gone`];
  return `This result keeps to ${counted(heldStatements(applied).length, "answer")}. Tracks since the last one: ${changes.join(", ")}, and ${number(same)} as they were, under the same numbers.`;
}

function fillText() {
  const { summary, assessment } = data;
  const scans = data.clock.own ? "that each have their own time" : `in ${counted(summary.scans, "scan")}`;
  document.title = $("title").textContent = `Tracks in ${data.source}`;
  $("headline").textContent = `${counted(summary.tracks, "track")} from ${counted(summary.detections, "detection")} ${scans}, by the method ${summary.method}.`;
  $("fates").textContent = fatesText();
  $("assessment").className = assessment.level;
  add($("assessment"), "strong", assessment.headline);
  $("assessment").append(` ${assessment.reasons.join(" ")}`);
  for (const warning of data.warnings) add($("warnings"), "p", `Warning: ${warning}.`);
  if (data.changes) $("changed").textContent = changesText();
  for (const [name, words] of data.parts) {
    add($("parts"), "dt", name);
    add($("parts"), "dd", words);
  }
  $("units").textContent = data.unit ? "" : "Lengths are in the unit of the coordinates, which the table does not name.";
  $("model").textContent = data.model;
  $("diagnostics").textContent = data.chains;
  $("group-name").textContent = data.groupName;
}

function hideWhatIsLacking() {
  const present = {
    changed: data.changes,
    chains: data.traces.length,
    questions: questions.start.length,
    saving: canCorrect,
    "ghost-control": ghosts.dot.length,
    "box-control": dots.width,
    "group-control": data.groups.length,
    "plane-control": planes.length > 1,
    "division-control": founders.length,
    "tab-divisions": divisions.mother.length,
    "tab-family": founders.length,
    "tab-changes": data.changes,
    "tab-answers": canCorrect,
  };
  for (const [id, wanted] of Object.entries(present)) $(id).hidden = !wanted;
}

function drawAll() {
  draw();
  if (data.traces.length) drawTraces();
  drawTree();
}

fillText();
hideWhatIsLacking();
for (const name of TABS) $(`tab-${name}`).onclick = () => openTab(name);
openTab(data.changes?.length ? "changes" : questions.start.length || !tracks.size ? "review" : "tracks");
if (canCorrect) startSaving();
startNavigation();
startChoosing();
startLists();
startTree();
refresh();
window.onresize = drawAll;
if (data.traces.length) drawTraces();
