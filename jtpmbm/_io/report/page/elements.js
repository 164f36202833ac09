// Building the page's elements. Text only ever enters as text.
const PAGE = 50; // lines of a list
const TABS = ["review", "tracks", "divisions", "family", "changes", "answers"];

function add(parent, tag, text = "", properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }, properties));
}

const addControls = (parent) => add(parent, "div", "", { className: "controls" });
const addNote = (parent, text) => add(parent, "p", text, { className: "note" });

// A double click counts once, whatever lies under the pointer by its second half.
function addButton(parent, text, action, properties = {}) {
  const onclick = (event) => {
    event.stopPropagation();
    if (event.detail < 2) action();
  };
  return add(parent, "button", text, { onclick, ...properties });
}

// Let an element that is no button act as one.
function makeActive(element, action) {
  element.tabIndex = 0;
  element.onclick = (event) => { if (event.detail < 2) action(); };
  element.onkeydown = (event) => { if (event.key === "Enter" && event.target === element) action(); };
  return element;
}

function addRow(table, cells, action) {
  const row = add(table, "tr");
  for (const cell of cells) add(row, "td", cell);
  return action ? makeActive(row, action) : row;
}

// Fill a container afresh. The focus goes to the control that has the old one's name, or else to one in its place.
function refill(container, fill) {
  const controls = () => [...container.querySelectorAll("button, input, [tabindex]")];
  const nameOf = (control) => control.dataset.name ?? (control.id || control.textContent);
  const place = controls().indexOf(document.activeElement);
  const name = place < 0 ? null : nameOf(document.activeElement);
  container.replaceChildren();
  fill();
  if (place < 0) return;
  const found = controls();
  const alike = [found[place], ...found].find((control) => control && nameOf(control) === name);
  (alike ?? (container.tabIndex < 0 && container.hasAttribute("tabindex") ? container : found[place] ?? found.at(-1)))?.focus({ preventScroll: true });
}

// Scroll a box, and nothing around it, so that this much of an element shows below its top `margin`.
function reveal(box, element, margin = 0, most = Infinity) {
  const frame = box.getBoundingClientRect();
  const { top, height } = element.getBoundingClientRect();
  const above = top - frame.top - margin;
  const below = top + Math.min(height, most) - frame.top - box.clientHeight;
  if (above < 0) box.scrollTop += above;
  else if (below > 0) box.scrollTop += Math.min(above, below);
}

// A table that shows its items a page at a time. `cells` gives an item's, and `decorate` may add to its row.
function pagedList(parent, headings, noun, cells, action, decorate = () => {}) {
  const box = add(parent, "div", "", { className: "scroll" });
  const table = add(box, "table");
  const head = add(add(table, "thead"), "tr");
  for (const heading of headings) add(head, "th", heading);
  const body = add(table, "tbody");
  const footer = addControls(parent);
  const status = add(footer, "span", "", { className: "note" });
  const list = { items: [], page: 0, chosen: null };

  function turn(step) {
    list.page += step;
    list.draw();
    box.scrollTop = 0;
  }
  const back = add(footer, "button", "Earlier", { onclick: () => turn(-1) });
  const onward = add(footer, "button", "Later", { onclick: () => turn(1) });

  list.draw = () => {
    const count = list.items.length;
    list.page = Math.max(0, Math.min(list.page, Math.ceil(count / PAGE) - 1));
    const low = list.page * PAGE;
    const shown = list.items.slice(low, low + PAGE);
    refill(body, () => shown.forEach((item) => {
      const row = addRow(body, cells(item), () => action(item));
      row.classList.toggle("chosen", item === list.chosen);
      decorate(row, item);
    }));
    status.textContent = (count > PAGE ? `${number(low + 1)} to ${number(low + shown.length)} of ` : "") + counted(count, noun);
    back.hidden = onward.hidden = count <= PAGE;
    back.disabled = !low;
    onward.disabled = low + PAGE >= count;
  };
  list.show = (items) => {
    Object.assign(list, { items, page: 0 });
    list.draw();
  };
  list.choose = (item) => {
    list.chosen = item;
    if (list.items.includes(item)) list.page = Math.floor(list.items.indexOf(item) / PAGE);
    list.draw();
    const row = body.querySelector(".chosen");
    if (row) reveal(box, row, head.offsetHeight);
  };
  return list;
}

function openTab(name) {
  for (const other of TABS) {
    $(`tab-${other}`).ariaSelected = other === name;
    $(`panel-${other}`).hidden = other !== name;
  }
  stopWaiting();
  if (name === "family") drawTree();
}

function notify(text, refused = false) {
  Object.assign($("notice"), { textContent: text, className: refused ? "refused" : "" });
}
