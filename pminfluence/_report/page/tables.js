// Sorting and searching.

// Of such as "1,204.5 [980, 1,400]", "over 0.99" and "slope -1.3, level +0.2".
const LEADING = /^(?:over |under )?([-+]?[\d,]*\.?\d+(?:e[-+]?\d+)?)(?:$| )| ([-+]\d[\d.]*)/;

function figureIn(cell) {
  if ("v" in cell.dataset) return parseFloat(cell.dataset.v);
  const [, first, signed] = cell.textContent.replaceAll("−", "-").match(LEADING) ?? [];
  return parseFloat((first ?? signed ?? "").replaceAll(",", ""));
}

// Cells with no figure come last either way.
function compareCells(a, b, sign) {
  const [x, y] = [a, b].map(figureIn);
  return isNaN(x) - isNaN(y) || sign * (x - y || a.textContent.localeCompare(b.textContent, "en", { numeric: true }));
}

function makeSortable(table) {
  const heads = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  heads.forEach((head, column) => head.textContent && head.replaceChildren(button(head.textContent, () => {
    const sign = head.getAttribute("aria-sort") === "descending" ? 1 : -1;
    heads.forEach(other => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign < 0 ? "descending" : "ascending");
    body.append(...[...body.rows].sort((a, b) => compareCells(a.cells[column], b.cells[column], sign)));
  })));
}

// All that the page shows of a case, in any table or in the panel.
function textsOf(view) {
  const texts = view.labels.map((label, i) => [
    label, view.claim?.without[i] ?? "", ...view.cells[i] ?? [],
    ...view.verdicts[i].flatMap(word => word === view.odd ? ["surprising", "flagged"] : word),
  ]);
  view.rows.forEach(row => texts[row.dataset.i].push(...[...row.cells].map(cell => cell.textContent)));
  view.moves.forEach((moves, i) => texts[i].push(...moves.flatMap((move, j) =>
    [move, ...view.estimates[j]].includes(null) || view.ways[i] === "unsettled" ? [] : moveTexts(view, j, move).slice(1))));
  return texts;
}

function makeSearchable(section, view) {
  const input = section.querySelector("input[type=search]"), rows = all(".whole > table tbody tr", section);
  const plain = text => text.trim().toLowerCase().replaceAll("−", "-").replace(/(?<=\d),(?=\d{3})/g, "");
  let texts;
  input.addEventListener("input", () => {
    texts ??= textsOf(view).map(own => own.map(plain));
    const wanted = plain(input.value);
    // Among many numbers a few digits are found everywhere, so a whole cell of them goes first.
    const isWhole = /^\d+$/.test(wanted) && texts.some(own => own.includes(wanted));
    rows.forEach(row => { row.hidden = !texts[row.dataset.i].some(text => isWhole ? text === wanted : text.includes(wanted)); });
    const count = rows.filter(row => !row.hidden).length;
    section.querySelector("output").value = wanted && `${count} of the ${rows.length.toLocaleString("en")} listed`;
  });
}
