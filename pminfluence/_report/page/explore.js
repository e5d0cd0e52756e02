// The page's state: the view shown, and in each view the chosen case and the ticked ones.

const views = JSON.parse(document.getElementById("data").textContent);
const REACH = 24;
const STEPS = { ArrowDown: 1, ArrowRight: 1, ArrowUp: -1, ArrowLeft: -1 };
const actions = { tick };
const panel = document.getElementById("panel");
let shown;

function show(view) {
  if (view === shown) return;
  shown?.rows.forEach(row => row.classList.remove("chosen"));
  all(".added").forEach(row => row.remove());
  shown = view;
  placePanel(document.getElementById("home"));
  openPicture(views.indexOf(view));
  all("[data-view]").forEach(part => { part.hidden = views[part.dataset.view] !== view; });
  all("[data-show]").forEach(tab => tab.setAttribute("aria-pressed", views[tab.dataset.show] === view));
  draw(view);
  thinLabels();
}

// How much room a plot has is known only here. The earlier of two labels that collide stays.
function thinLabels() {
  for (const frame of all(".frame")) {
    const kept = [], labels = all(".name, .tick.middle", frame);
    labels.forEach(label => label.classList.remove("crowded"));
    for (const [label, box] of labels.map(label => [label, label.getBoundingClientRect()])) {
      const collides = other => box.left < other.right && other.left < box.right && box.top < other.bottom - 3 && other.top < box.bottom - 3;
      if (kept.some(collides)) label.classList.add("crowded");
      else kept.push(box);
    }
  }
}

// It stays where it is on the screen. In the order of tabbing it follows the choice.
function placePanel(near) {
  const focused = document.activeElement;
  if (!near.matches(".frame")) panel.parentElement === near || near.prepend(panel);
  else if (near.nextElementSibling !== panel) near.after(panel);
  if (panel.contains(focused)) focused.focus({ preventScroll: true });
}

// On a phone the panel rises from below, so the plot or table must move above it.
function keepInSight(near) {
  const own = near.getBoundingClientRect(), covering = panel.getBoundingClientRect();
  if (covering.left < own.right && covering.top < own.bottom) scrollBy(0, Math.min(own.bottom - covering.top + 24, own.top));
}

function draw(view) {
  for (const row of view.rows) {
    const i = Number(row.dataset.i);
    row.classList.toggle("chosen", i === view.chosen);
    row.querySelector("input").checked = view.ticked.has(i);
  }
  for (const { ring, points } of view.plots) {
    points.forEach((point, i) => point.classList.toggle("ticked", view.ticked.has(i)));
    const point = points.get(view.chosen);
    ring.setAttribute("r", point ? Number(point.getAttribute("r")) + 4 : 0);
    if (point) for (const name of ["cx", "cy"]) ring.setAttribute(name, point.getAttribute(name));
  }
  view.forests.forEach(table => addChosenRow(table, view));
  const focused = document.activeElement, hadFocus = panel.contains(focused);
  document.getElementById("chosen").replaceChildren(...chosenPanel(view, actions));
  document.getElementById("relatives").replaceChildren(relatives(views, view, view.chosen, choose) || "");
  document.getElementById("ticked").replaceChildren(...tickedPanel(view, actions));
  if (hadFocus && !focused.isConnected) panel.querySelector(focused.matches("input") ? "input" : "h2").focus({ preventScroll: true });
}

function choose(view, i, near) {
  show(view);
  view.chosen = i;
  document.body.classList.add("open");
  draw(view);
  if (near) [placePanel, keepInSight].forEach(step => step(near));
  panel.scrollTop = 0;
  document.getElementById("spoken").textContent = [titleOf(view, i), ...view.verdicts[i]].join(", ");
  all("tr.chosen:not([hidden])").forEach(reveal);
}

// Within its own table, so that the page stays where it is.
function reveal(row) {
  const box = row.closest(".scroll"), above = row.offsetTop - 2 * row.offsetHeight;
  box.scrollTop = Math.min(Math.max(box.scrollTop, row.offsetTop + 2 * row.offsetHeight - box.clientHeight), above);
}

function tick(view, cases, alone = false) {
  if (alone) view.ticked.clear();
  cases.forEach(i => view.ticked.delete(i) || view.ticked.add(i));
  document.body.classList.add("open");
  draw(view);
  if (view.ticked.size) panel.scrollTop = document.getElementById("ticked").offsetTop - 8;
  document.getElementById("spoken").textContent = `${counted(view.ticked.size, view.noun)} ticked`;
}

function listenToKeys(target, view, order) {
  target.addEventListener("keydown", event => {
    const isVertical = event.key === "ArrowDown" || event.key === "ArrowUp";
    if (event.target !== target || (target.matches(".scroll") && event.key in STEPS && !isVertical)) return;
    const cases = order(), place = cases.indexOf(view.chosen);
    if (!cases.length) return;
    if (event.key in STEPS) choose(view, cases[Math.min(Math.max(place + STEPS[event.key], 0), cases.length - 1)], target);
    else if (event.key === "Home" || event.key === "Enter") choose(view, cases[event.key === "Home" ? 0 : Math.max(place, 0)], target);
    else if (event.key === " ") tick(view, [view.chosen]);
    else return;
    event.preventDefault();
  });
}

function prepareTable(table, view) {
  const rows = all("tr[data-i]", table);
  for (const row of rows) {
    const label = `Tick ${view.labels[row.dataset.i]}`;
    row.cells[0].prepend(element("input", { type: "checkbox", tabindex: -1, "aria-label": label }));
  }
  view.rows.push(...rows);
  table.addEventListener("click", ({ target }) => {
    const row = target.closest("tr[data-i]");
    if (!row) return;
    choose(view, Number(row.dataset.i), table.parentElement);
    if (target.matches("input")) tick(view, [view.chosen]);
    table.parentElement.focus({ preventScroll: true });
  });
  listenToKeys(table.parentElement, view, () => all("tr[data-i]:not([hidden])", table).map(row => Number(row.dataset.i)));
}

function preparePlot(plot, view) {
  const frame = plot.querySelector(".frame"), picture = frame.querySelector("svg");
  const points = new Map(all("circle", frame).reverse().map(point => [Number(point.dataset.i), point]));
  const share = (i, name) => parseFloat(points.get(i).getAttribute(name)) / 100;
  const nearest = ({ clientX, clientY }) => {
    const box = picture.getBoundingClientRect();
    let best, least = REACH;
    for (const i of points.keys()) {
      const distance = Math.hypot(box.left + share(i, "cx") * box.width - clientX, box.top + share(i, "cy") * box.height - clientY);
      if (distance < least) [best, least] = [i, distance];
    }
    return best;
  };
  view.plots.push({ points, ring: picture.appendChild(shape("circle", { class: "ring" })) });
  frame.tabIndex = 0;
  frame.addEventListener("click", event => nearest(event) === undefined || choose(view, nearest(event), frame));
  frame.addEventListener("mousemove", event => { frame.title = view.labels[nearest(event)] ?? ""; });
  listenToKeys(frame, view, () => [...points.keys()].sort((a, b) => share(a, "cy") - share(b, "cy")));
}

function prepareTheme() {
  const toggle = document.getElementById("theme"), root = document.documentElement;
  let isDark = matchMedia("(prefers-color-scheme: dark)").matches;
  const name = () => { toggle.textContent = isDark ? "Light" : "Dark"; };
  name();
  toggle.addEventListener("click", () => {
    isDark = !isDark;
    root.className = isDark ? "dark" : "light";
    name();
  });
}

views.forEach((view, index) => {
  Object.assign(view, { chosen: 0, ticked: new Set(), rows: [], plots: [], forests: all(`table[data-of="${index}"][data-j]`) });
  all(`table[data-of="${index}"]`).forEach(table => prepareTable(table, view));
  all(`figure[data-of="${index}"]`).forEach(plot => preparePlot(plot, view));
  makeSearchable(document.querySelector(`section[data-view="${index}"]`), view);
});
all("main table").filter(table => !table.closest(".forest, .checks")).forEach(makeSortable);
all(".picture select").forEach(preparePicker);
all("[data-opens]").forEach(link => link.addEventListener("click", event => {
  event.preventDefault();
  placePanel(document.getElementById("home"));
  show(views[link.dataset.opens] ?? shown);
  openPicture(link.dataset.opens);
}));
addEventListener("resize", thinLabels);
all("details").forEach(fold => fold.addEventListener("toggle", thinLabels));
preparePrinting(views);
all("[data-show]").forEach(tab => tab.addEventListener("click", () => show(views[tab.dataset.show])));
const closePanel = () => document.body.classList.remove("open");
document.getElementById("close").addEventListener("click", closePanel);
document.addEventListener("keydown", event => event.key === "Escape" && closePanel());
prepareTheme();
document.body.classList.add("live");
show(views[document.body.dataset.first]);
openPicture(document.body.dataset.opened);
