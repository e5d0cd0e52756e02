// Sorting and searching.

function compareCells(a, b, sign) {
  if (a.dataset.v === "" || b.dataset.v === "") return (a.dataset.v === "") - (b.dataset.v === "");
  if ("v" in a.dataset && "v" in b.dataset) return sign * (a.dataset.v - b.dataset.v);
  return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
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

function makeSearchable(section, view) {
  const input = section.querySelector("input[type=search]"), rows = all(".whole tbody tr", section);
  const plain = text => text.trim().toLowerCase().replaceAll("−", "-");
  const cells = new Map(rows.map(row => {
    const i = row.dataset.i, verdicts = view.verdicts[i].flatMap(word => word === view.odd ? ["surprising", "flagged"] : word);
    return [row, [view.labels[i], ...verdicts, ...view.cells[i] ?? [], ...[...row.cells].map(cell => cell.textContent)].map(plain)];
  }));
  input.addEventListener("input", () => {
    const wanted = plain(input.value);
    // Among many numbers a few digits are found everywhere, so a whole cell of them goes first.
    const isWhole = /^\d+$/.test(wanted) && rows.some(row => cells.get(row).includes(wanted));
    rows.forEach(row => { row.hidden = !cells.get(row).some(text => isWhole ? text === wanted : text.includes(wanted)); });
    const count = rows.filter(row => !row.hidden).length;
    section.querySelector("output").value = wanted && `${count} of the ${rows.length.toLocaleString("en")} listed`;
  });
}
