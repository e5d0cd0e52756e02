// For print, each table is copied in as many parts as it takes to fit the paper.

const PRINTED_ROWS = 30;
const PRINTED_LETTERS = 135;
const LONGEST_COLUMN = 40;

function columnRuns(rows) {
  const widths = rows[0].map((_, j) => 3 + Math.min(Math.max(...rows.map(row => row[j].textContent.length)), LONGEST_COLUMN));
  const runs = [];
  let room = 0;
  for (let j = 1; j < widths.length; j++) {
    if (widths[j] > room) {
      runs.push([0]);
      room = PRINTED_LETTERS - widths[0];
    }
    runs.at(-1).push(j);
    room -= widths[j];
  }
  return runs;
}

function printedCopy(box) {
  const [head, ...every] = [...box.querySelector(":scope > table").rows], found = every.filter(row => !row.hidden);
  // A search is printed whole. One that finds nothing would leave no table at all.
  const isSearched = found.length > 0 && found.length < every.length;
  const body = isSearched ? found : box.matches(".whole") ? every.slice(0, PRINTED_ROWS) : every;
  const copied = (row, run) => element("tr", { class: row.className }, run.map(j => {
    const cell = row.cells[j].cloneNode();
    cell.textContent = row.cells[j].textContent;
    return cell;
  }));
  const tables = columnRuns([head, ...body].map(row => [...row.cells])).map(run =>
    element("table", {}, element("thead", {}, copied(head, run)), element("tbody", {}, body.map(row => copied(row, run)))));
  const which = isSearched ? "that the search found" : "that come first";
  const note = body.length < every.length && element("p", { class: "quiet" }, `These are the ${body.length} of ${every.length} ${which}.`);
  return element("div", { class: "printed" }, tables, note);
}

function preparePrinting(views) {
  const folds = all("details");
  let closed = [];
  const undo = () => {
    all(".printed").forEach(copy => copy.remove());
    closed.splice(0).forEach(fold => { fold.open = false; });
  };
  const prepare = () => {
    undo();
    closed = folds.filter(fold => !fold.open);
    closed.forEach(fold => { fold.open = true; });
    all("main .scroll").filter(box => !box.closest(".forest")).forEach(box => box.after(printedCopy(box)));
    const ticked = views.filter(view => view.ticked.size).map(view => element("div", { class: "printed ticked" }, tickedPanel(view, {})));
    ticked.forEach(part => all(".more", part).forEach(more => more.click()));
    document.getElementById("home").after(...ticked);
  };
  folds.forEach(fold => { fold.open = false; });
  addEventListener("beforeprint", prepare);
  addEventListener("afterprint", undo);
  matchMedia("print").addEventListener("change", ({ matches }) => matches ? prepare() : undo());
}
