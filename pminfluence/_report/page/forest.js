// One estimate's interval without each of the cases that move it most.

function forestRow(name, [estimate, low, high], unit, scale, attributes = {}) {
  const { at, whole, zero } = scale;
  const line = (kind, x1, x2, y1 = "50%", y2 = y1) => shape("line", { class: kind, x1, x2, y1, y2 });
  const isFar = Math.abs(estimate - whole) >= unit;
  const picture = shape("svg", { width: "100%", height: 22, "aria-hidden": "true" },
    zero && line("zero", at(0), at(0), 0, "100%"), line("guide", at(whole), at(whole), 0, "100%"),
    low !== null && line("interval", at(low), at(high)),
    shape("circle", { cx: at(estimate), cy: "50%", r: 4, class: isFar && "drives" }));
  const decimals = Math.max(1 - Math.floor(Math.log10(2 * unit)), 0);
  const text = value => decimals > 6 ? figure(value, unit) : value.toFixed(decimals).replace("-", "−");
  const ends = low === null ? "" : ` [${text(low)}, ${text(high)}]`;
  return element("tr", attributes,
    element("th", { scope: "row" }, name), element("td", {}, picture), element("td", {}, text(estimate) + ends));
}

function drawForest(part, view, j, choose) {
  const [whole, unit, ...ends] = view.estimates[j], units = view.forests[j];
  const values = [whole, ...ends, ...units.flatMap(([, ...figures]) => figures)].filter(value => value !== null);
  let low = Math.min(...values), high = Math.max(...values);
  const zero = low - (high - low) / 4 < 0 && 0 < high + (high - low) / 4;
  if (zero) [low, high] = [Math.min(low, 0), Math.max(high, 0)];
  const scale = { at: value => `${3 + 94 * (value - low) / (high - low || 1)}%`, whole, zero };
  const rows = units.map(([i, ...figures]) => forestRow(view.labels[i], figures, unit, scale, { click: () => choose(view, i) }));
  const head = ["without", "95% interval", view.isPosterior ? "posterior mean" : "estimate"];
  part.querySelector(".scroll").replaceChildren(element("table", {},
    element("thead", {}, element("tr", {}, head.map(text => element("th", { scope: "col" }, text)))),
    element("tbody", {}, forestRow("all the data", [whole, ...ends], unit, scale, { class: "all" }), rows)));
  const some = units.length < view.nCases ? `These are the ${units.length} that move it most. ` : "";
  const isRough = view.isPosterior && units.some(([, , end]) => end === null);
  const rough = isRough ? "Where an interval is missing, only the mean was worked out: name the estimate in quantities= for it. " : "";
  part.querySelector(".quiet").textContent = `${some}${rough}The dashed line is the estimate with all the data${zero ? ", and the solid one is 0" : ""}.`;
}

function prepareForest(part, view, choose) {
  const picker = part.querySelector("select"), shown = view.forestOrder;
  if (!shown.length) return part.replaceChildren();
  picker.append(...shown.map(j => element("option", { value: j }, view.params[j])));
  picker.addEventListener("change", () => drawForest(part, view, picker.value, choose));
  drawForest(part, view, shown[0], choose);
}
