"use strict";
// Users' text is only ever read from attributes and written as textContent.
const $ = (id) => document.getElementById(id);
const table = $("scans");
const body = table.tBodies[0];
const headings = [...table.tHead.rows[0].cells];
const rows = [...body.rows];
const format = JSON.parse(table.dataset.format);
const STORE = `mrsflow-marks-${format.version}:${location.pathname}`;
const markOf = (row) => [row.dataset.decision, row.dataset.reason];
// The marks that the page was written with: those that the group level was last given.
const given = new Map(rows.map((row) => [row, JSON.stringify(markOf(row))]));
let current = null;
let unstored = false;

function showMark(row, decision, reason) {
  Object.assign(row.dataset, { decision, reason });
  for (const button of row.querySelectorAll("[data-mark]")) {
    button.setAttribute("aria-pressed", button.dataset.mark === decision);
  }
}

function stored() {
  try {
    return JSON.parse(localStorage.getItem(STORE)) ?? {};
  } catch {
    return {};
  }
}

function restore() {
  const marks = stored();
  for (const row of rows) {
    // A mark in the browser gives way once the group level has been given another.
    const own = marks[row.dataset.scan];
    showMark(row, ...(own?.over === given.get(row) ? own.mark : JSON.parse(given.get(row))));
  }
}

function mark(row, decision, reason = decision === row.dataset.decision ? row.dataset.reason : "") {
  showMark(row, decision, reason);
  try {
    const own = { mark: markOf(row), over: given.get(row) };
    localStorage.setItem(STORE, JSON.stringify({ ...stored(), [row.dataset.scan]: own }));
  } catch {
    unstored = true;
  }
  count();
}

function count() {
  const having = (decision) => rows.filter((row) => row.dataset.decision === decision).length;
  const shown = rows.filter((row) => !row.hidden).length;
  $("count").textContent = `${shown} of ${rows.length} shown · ${having("keep")} kept · ${having("exclude")} excluded`;
}

function drawSpectrum(small) {
  const large = $("large");
  large.style.visibility = small ? "" : "hidden";
  if (!small) return;
  large.querySelector("path.data").setAttribute("d", small.firstChild.getAttribute("d"));
  large.querySelector("path.fit").setAttribute("d", small.dataset.fit);
  $("label").textContent = small.dataset.label;
  const [left, right] = small.dataset.ppm.split(" ").map(Number);
  let axis = "M0 168H720";
  $("ticks").replaceChildren();
  for (let ppm = Math.ceil(right * 2 + 0.1) / 2; ppm < left - 0.05; ppm += 0.5) {
    const x = (720 * (left - ppm)) / (left - right);
    const text = $("ticks").appendChild(document.createElementNS(large.namespaceURI, "text"));
    text.setAttribute("x", x);
    text.setAttribute("y", 184);
    text.textContent = ppm;
    axis += `M${x} 168v4`;
  }
  large.querySelector(".axis").setAttribute("d", axis);
}

function finding(level, text) {
  const item = document.createElement("li");
  const badge = Object.assign(document.createElement("span"), { className: `badge ${level}`, textContent: level });
  item.append(...(level ? [badge, " "] : []), text);
  return item;
}

function choose(row, scroll = true) {
  current?.removeAttribute("aria-current");
  current = row;
  $("preview").style.visibility = row ? "" : "hidden";
  if (!row) return;
  row.setAttribute("aria-current", "true");
  Object.assign($("name"), { textContent: row.dataset.scan, href: row.querySelector("a").href });
  $("set-name").textContent = row.dataset.set && `Set ${$("set").options[row.dataset.set].text}`;
  $("reason").value = row.dataset.reason;
  const items = [...row.querySelectorAll("[data-level]")].map((flag) => finding(flag.dataset.level, flag.title));
  for (const cell of row.querySelectorAll(".outlier")) {
    items.push(finding("", `◆ ${headings[cell.cellIndex].textContent} is ${cell.textContent}, ${cell.title}.`));
  }
  $("findings").replaceChildren(...(items.length ? items : [finding("", "No check found a problem.")]));
  drawSpectrum(row.querySelector("svg"));
  if (scroll) row.scrollIntoView({ block: "nearest" });
}

const visible = () => [...body.rows].filter((row) => !row.hidden);

function step(by) {
  const shown = visible();
  choose(shown[Math.min(Math.max(shown.indexOf(current) + by, 0), shown.length - 1)]);
}

function filter() {
  const words = $("search").value.toLowerCase().split(/\s+/);
  const [show, set] = [$("show").value, $("set").value];
  for (const row of rows) {
    const text = `${row.dataset.scan} ${row.querySelector(".codes").textContent}`.toLowerCase();
    const kinds = ["", row.dataset.status, row.dataset.decision || "unmarked"];
    const wanted = show === "outlier" ? row.querySelector(".outlier") : kinds.includes(show);
    row.hidden = !(wanted && (!set || set === row.dataset.set) && words.every((word) => text.includes(word)));
  }
  if (!current || current.hidden) choose(visible()[0], false);
  count();
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of headings) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = rows.map((row) => {
    const cell = row.cells[heading.cellIndex];
    const text = cell.matches(".marks") ? row.dataset.decision : cell.textContent;
    return { row, key: "value" in cell.dataset ? Number(cell.dataset.value) : text };
  });
  const alphabet = new Intl.Collator("en", { numeric: true });
  const missing = ({ key }) => key === "" || Number.isNaN(key);
  const order = (a, b) => (typeof a === "number" ? a - b : alphabet.compare(a, b));
  // What is missing comes last in either direction.
  keyed.sort((a, b) => (missing(a) || missing(b) ? missing(a) - missing(b) : sign * order(a.key, b.key)));
  body.replaceChildren(...keyed.map(({ row }) => row));
  choose(visible()[0]);
}

function cell(text) {
  // An apostrophe keeps a spreadsheet from running the text as a formula; mrsflow takes it off again.
  const plain = String(text).replace(/\s+/g, " ").trim().replace(/^[=+\-@]/, "'$&") || "n/a";
  return plain.includes('"') ? `"${plain.replaceAll('"', '""')}"` : plain;
}

function save() {
  const lines = [format.columns, ...rows.map((row) => [row.dataset.scan, ...markOf(row), format.version])];
  const text = lines.map((line) => `${line.map(cell).join("\t")}\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  Object.assign(document.createElement("a"), { href, download: "exclusions.tsv" }).click();
  unstored = false;
}

function decide(decision) {
  if (!current) return;
  // A reason that was typed before the first mark belongs to it.
  mark(current, decision, decision && !current.dataset.decision ? current.dataset.reason : undefined);
  $("reason").value = current.dataset.reason;
}

const KEYS = {
  arrowdown: () => step(1),
  arrowup: () => step(-1),
  home: () => step(-rows.length),
  end: () => step(rows.length),
  k: () => (decide("keep"), step(1)),
  x: () => (decide("exclude"), step(1)),
  u: () => decide(""),
  r: () => $("reason").focus(),
  "/": () => $("search").focus(),
  s: save,
  enter: () => current && $("name").click(),
};

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.matches("input, select")) {
    if (key !== "enter" && key !== "escape") return;
    event.target.blur();
  } else if (Object.hasOwn(KEYS, key) && !(key === "enter" && event.target.matches("a, button, summary"))) {
    // Focus that stayed on a button would take the next Enter.
    document.activeElement.blur();
    KEYS[key]();
  } else return;
  event.preventDefault();
});
table.addEventListener("click", ({ target }) => {
  if (target.matches("th button")) return sortBy(target.parentElement);
  const row = target.closest("tbody tr");
  if (row) choose(row, false);
  if (target.dataset.mark) decide(row.dataset.decision === target.dataset.mark ? "" : target.dataset.mark);
});
$("reason").addEventListener("input", () => mark(current, current.dataset.decision, $("reason").value));
$("save").addEventListener("click", save);
for (const id of ["search", "show", "set"]) $(id).addEventListener("input", filter);
// After a choice by mouse, the arrow keys should step through scans and not through the menu.
for (const id of ["show", "set"]) {
  let byMouse = false;
  $(id).addEventListener("pointerdown", () => (byMouse = true));
  $(id).addEventListener("blur", () => (byMouse = false));
  $(id).addEventListener("change", () => byMouse && $(id).blur());
}
addEventListener("storage", () => (restore(), count()));
addEventListener("beforeunload", (event) => unstored && event.preventDefault());
// Coming back from a report, the user finds the same scan chosen.
$("name").addEventListener("click", () => history.replaceState(current.dataset.scan, ""));
new ResizeObserver(() => table.style.setProperty("--panel", `${$("panel").offsetHeight}px`)).observe($("panel"));
restore();
addEventListener("pageshow", () => {
  choose(rows.find((row) => row.dataset.scan === history.state) ?? current, false);
  filter();
});
