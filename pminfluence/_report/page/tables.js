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
  const texts = view.labels.map((label, i) => [label, ...view.verdicts[i], ...view.cells[i] ?? []].join("\n").toLowerCase());
  input.addEventListener("input", () => {
    const wanted = input.value.trim().toLowerCase();
    // Among many numbers, the digits of a label are found everywhere.
    const isLabel = /^\d+$/.test(wanted) && view.labels.includes(wanted);
    const matches = i => isLabel ? view.labels[i] === wanted : texts[i].includes(wanted);
    rows.forEach(row => { row.hidden = !matches(row.dataset.i); });
    const count = rows.filter(row => !row.hidden).length;
    section.querySelector("output").value = wanted && `${count} of the ${rows.length.toLocaleString("en")} listed`;
  });
}
