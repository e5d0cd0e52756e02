// The estimates without some cases: the figures, where they come from, and the exact call.

const WAYS = {
  refit: ["A refit without it.", "by a refit"],
  step: ["One Newton step, not a refit.", "by one Newton step"],
  psis: ["From the draws, reweighted without it. Not a refit.", "by reweighting"],
  chains: ["From short chains of the posterior without it.", "by short chains"],
  matched: ["From the draws, carried to the posterior without it. Not a refit.", "by matching"],
};
const FIRST_ESTIMATES = 8;

function movesWithout(view, cases) {
  const { refit, ways, labels } = view;
  if (cases.length > 1 && refit?.cases.length === cases.length && refit.cases.every(i => cases.includes(i))) {
    return { moves: refit.moves, isExact: true, basis: `A refit without all ${cases.length}.` };
  }
  const lost = cases.find(i => ways[i] === "none"), unknown = cases.find(i => ways[i] === "");
  if (lost !== undefined) return { basis: `Without ${view.noun} ${labels[lost]} there is no estimate.` };
  const unsettled = cases.find(i => ways[i] === "unsettled");
  if (unsettled !== undefined) return { basis: `Without ${view.noun} ${labels[unsettled]} the posterior is unsettled, so its figures are withheld.` };
  if (unknown !== undefined) return { basis: `This report has no moves for ${view.noun} ${labels[unknown]}.` };
  const moves = view.params.map((_, j) => {
    const each = cases.map(i => view.moves[i][j]);
    return each.includes(null) ? null : each.reduce((sum, move) => sum + move);
  });
  if (cases.length === 1) return { moves, isExact: ways[cases[0]] !== "step", basis: WAYS[ways[cases[0]]][0] };
  const parts = Object.entries(WAYS)
    .map(([way, [, text]]) => [cases.filter(i => ways[i] === way).length, text])
    .filter(([count]) => count)
    .map(part => part.join(" "));
  const basis = `The sum of ${cases.length} single moves (${parts.join(", ")}), not a refit. `
    + "Cases that lean on each other can give quite another figure.";
  return { moves, isExact: false, basis };
}

function exactCall({ call }, cases) {
  return call.before + cases.map(i => call.labels[i]).join(call.between) + call.after;
}

// A notebook's frame has no clipboard of its own, but it may copy a selection.
function copyButton(code) {
  return button("Copy", ({ target }) => {
    getSelection().selectAllChildren(code);
    target.textContent = document.execCommand("copy") ? "Copied" : "Selected: now copy it";
  });
}

// With enough digits to show a hundredth of a standard error.
function figure(value, unit) {
  const digits = unit > 0 && value ? Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(unit)) + 3 : 4;
  const text = value.toPrecision(Math.min(Math.max(digits, 1), 12));
  return (Math.abs(value) >= 1 && Math.abs(value) < 1e9 && text.includes("e") ? String(Number(text)) : text).replace("-", "−");
}

function moveTexts(view, j, move) {
  const [estimate, unit] = view.estimates[j];
  return [figure(estimate, unit), figure(estimate + move * unit, unit), `${move < 0 ? "−" : "+"}${Math.abs(move).toFixed(2)}`];
}

function moveRow(view, j, move, reach) {
  const [estimate, unit, low, high] = view.estimates[j];
  const at = units => `${50 + 46 * units / reach}%`, of = value => at(unit ? (value - estimate) / unit : 0);
  const line = (kind, x1, x2, y1 = "50%", y2 = y1) => shape("line", { class: kind, x1, x2, y1, y2 });
  const interval = `95% interval: ${figure(low, unit)} to ${figure(high, unit)}`;
  const picture = shape("svg", { width: "100%", height: 14, role: "img", "aria-label": interval },
    shape("title", {}, interval),
    line("interval", of(low), of(high)), line("centre", at(0), at(0), 0, "100%"), line("shift", at(0), at(move)),
    shape("circle", { cx: at(move), cy: "50%", r: 4, class: Math.abs(move) >= 1 && "drives" }));
  return element("tr", {},
    element("th", { scope: "row" }, view.params[j]),
    element("td", {}, picture), moveTexts(view, j, move).map(text => element("td", {}, text)));
}

function estimatesWithout(view, cases) {
  const { moves, isExact, basis } = movesWithout(view, cases);
  const parts = [element("p", { class: "basis" }, basis)];
  const unit = view.isPosterior ? "posterior s.d." : "standard errors.";
  if (moves) {
    const known = [...moves.keys()].filter(j => ![moves[j], ...view.estimates[j]].includes(null)).sort((a, b) => Math.abs(moves[b]) - Math.abs(moves[a]));
    const reach = Math.max(3, ...known.map(j => Math.abs(moves[j])));
    const rows = known.map(j => moveRow(view, j, moves[j], reach)), rest = rows.splice(FIRST_ESTIMATES);
    const body = element("tbody", {}, rows);
    const head = ["estimate", "interval", "with", "without", "move"];
    parts.push(element("table", { class: "moves" },
      element("thead", {}, element("tr", {}, head.map(text => element("th", { scope: "col" }, text)))), body));
    const click = event => {
      body.append(...rest);
      event.target.remove();
    };
    if (rest.length) parts.push(element("p", {}, element("button", { type: "button", class: "more", click }, `${rest.length} more`)));
    const some = known.length < view.nParams ? ` These are ${known.length} of ${counted(view.nParams, "estimate")}.` : "";
    parts.push(element("p", { class: "quiet" }, `95% intervals; moves in ${unit}${some}`));
  }
  if (!view.hasModel && !moves) return [...parts, element("p", { class: "quiet" }, "The draws alone can't give them. Run diagnose with the model as well.")];
  const isSum = moves && !isExact && cases.length > 1;
  const better = view.hasModel ? "the exact figures" : "figures from reweighting the draws, if those reach that far";
  const gives = isExact ? "the same figures" : `${better}${isSum ? ", with these beside them as “summed”" : ""}`;
  const lead = `${view.call.lead}, this gives ${gives}: `;
  const code = element("pre", {}, exactCall(view, cases));
  return [...parts, element("p", { class: "quiet" }, lead, copyButton(code)), code];
}
