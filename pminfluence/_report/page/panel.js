// What the side panel says of the chosen case, and of the ticked ones.

const MOST_MEMBERS = 12;

function titleOf(view, i) {
  return `${view.name ?? view.noun[0].toUpperCase() + view.noun.slice(1)} ${view.labels[i]}`;
}

function dataRow(view, i) {
  if (view.nRows) return element("p", {}, `It has ${counted(view.nRows[i], "row")}.`);
  if (!view.columns.length) return false;
  if (!view.cells[i]) return element("p", { class: "quiet" }, "Its data were not stored.");
  return element("dl", { class: "row" }, view.columns.map((name, j) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, view.cells[i][j] || "–"))));
}

// A row's groups, or a group's rows.
function relatives(views, view, i, go) {
  if (view.ofCase) {
    const members = [...view.ofCase.keys()].filter(row => view.ofCase[row] === i).slice(0, MOST_MEMBERS);
    const lead = members.length < view.nRows[i] ? "Its top rows: " : "Its rows: ";
    return members.length > 0 && element("p", {}, lead, members.map(row => button(views[0].labels[row], () => go(views[0], row))));
  }
  const groups = views.filter(other => view === views[0] && other.ofCase?.[i] >= 0);
  return groups.length > 0 && element("p", {}, "In ",
    groups.map(other => button(titleOf(other, other.ofCase[i]), () => go(other, other.ofCase[i]))));
}

// Probabilities don't add up, so of the sets only the one that was settled has a figure.
function claimWithout({ claim }, cases) {
  if (!claim) return false;
  const isFewest = cases.length === claim.fewest.length && cases.every(i => claim.fewest.includes(i));
  const after = cases.length === 1 ? claim.without[cases[0]] : isFewest && claim.withoutFewest;
  return after && element("p", { class: "claim" }, `The probability of ${claim.text} goes from ${claim.baseline} to ${after}.`);
}

function chosenPanel(view, actions) {
  const i = view.chosen;
  const box = element("input", { type: "checkbox", checked: view.ticked.has(i), change: () => actions.tick(view, [i]) });
  return [
    element("h2", { tabindex: -1 }, titleOf(view, i)),
    element("p", {}, view.verdicts[i].map(word => element("span", { class: "tag" }, word)), " ",
      element("label", {}, box, "Tick it")),
    dataRow(view, i),
    claimWithout(view, [i]),
    element("h3", {}, view.isPosterior ? "The posterior means without it" : "The estimates without it"),
    ...estimatesWithout(view, [i]),
  ].filter(Boolean);
}

function tickedPanel(view, actions) {
  const cases = [...view.ticked], flagged = view.refit?.cases ?? [];
  const replace = chosen => () => actions.tick(view, chosen, true);
  const fewest = view.claim?.fewest ?? [];
  const offer = [
    fewest.length > 1 && button(`Tick the ${fewest.length} that reverse the claim`, replace(fewest)),
    flagged.length > 1 && button(`Tick the ${flagged.length} ${view.odd} or masked`, replace(flagged)),
  ];
  if (!cases.length) {
    return [element("p", { class: "quiet none" }, `Tick ${view.noun}s to see the estimates without them all.`), element("p", {}, offer)];
  }
  const names = cases.slice(0, 20).map(i => view.labels[i]).join(", ") + (cases.length > 20 ? ", …" : "");
  return [
    element("h2", {}, `Without the ${cases.length > 1 ? counted(cases.length, `ticked ${view.noun}`) : `ticked ${view.noun}`}`),
    element("p", {}, names),
    claimWithout(view, cases),
    ...estimatesWithout(view, cases),
    element("p", {}, button("Untick all", replace([])), offer),
  ].filter(Boolean);
}
