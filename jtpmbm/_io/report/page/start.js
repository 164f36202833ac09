// The page's text, and its start.
function fillText() {
  const { summary, assessment } = data, [track, clutter, echo, ghost] = ["track", "clutter", "echo", "ghost"].map((name) => data.fates[name]);
  document.title = $("title").textContent = `Tracks in ${data.source}`;
  $("headline").textContent = `${counted(summary.tracks, "track")} from ${counted(summary.detections, "detection")} in ${counted(summary.scans, "scan")}, by the method ${summary.method}.`;
  const others = [[clutter, "clutter"], [echo, "echoes"], [ghost, "ghosts"]].filter(([count]) => count).map(([count, name]) => `, ${number(count)} to ${name}`);
  $("fates").textContent = `${number(track)} went to tracks${others.join("")}.`;
  if (data.placeless) $("fates").textContent += " The detections have no position, so each is drawn where its track was, and clutter not at all.";
  $("assessment").className = assessment.level;
  add($("assessment"), "strong", assessment.headline);
  $("assessment").append(` ${assessment.reasons.join(" ")}`);
  for (const warning of data.warnings) add($("warnings"), "p", `Warning: ${warning}.`);
  for (const [name, words] of data.parts) { add($("parts"), "dt", name); add($("parts"), "dd", words); }
  $("model").textContent = data.model;
  $("diagnostics").textContent = data.chains;
  $("group-name").textContent = data.groupName;
  const present = {
    chains: data.traces.length, "ghost-control": ghosts.dot.length, "box-control": dots.width, "group-control": data.groups.length,
    "plane-control": planes.length > 1, "division-control": divisions, "tab-lineage": divisions, lineages: divisions,
  };
  for (const [id, wanted] of Object.entries(present)) $(id).hidden = !wanted;
}

function drawAll() {
  draw();
  if (data.traces.length) drawTraces();
  if (divisions) drawTree();
}

fillText();
for (const name of ["review", "tracks", "lineage"]) $(`tab-${name}`).onclick = () => openTab(name);
openTab(questions.start.length || !tracks.size ? "review" : "tracks");
if (divisions) startLineage();
startNavigation();
startTracks();
startReview();
window.onresize = drawAll;
drawAll();
