// Each check's picture. The forest plots are in the page, and gain a row for the chosen case.

function openPicture(key) {
  if (!document.getElementById(`picture-${key}`)) return;
  all(".picture").forEach(part => { part.hidden = part.id !== `picture-${key}`; });
  all("[data-opens]").forEach(link => link.setAttribute("aria-current", link.dataset.opens === String(key)));
  thinLabels();
}

function preparePicker(picker) {
  const forests = all(".forest", picker.closest(".picture"));
  picker.addEventListener("change", () => forests.forEach((forest, k) => { forest.hidden = k !== picker.selectedIndex; }));
}

function addChosenRow(table, view) {
  const i = view.chosen, { j, ends } = table.dataset, move = view.moves[i][j];
  table.querySelector(".added")?.remove();
  if (move === null || table.querySelector(`tr[data-i="${i}"]`)) return;
  const [estimate, unit] = view.estimates[j], [low, high] = ends.split(" ").map(Number);
  const row = table.querySelector(".all").cloneNode(true), [name, track, text, chance] = row.cells;
  const value = estimate + move * unit, isKnown = view.ways[i] !== "unsettled";
  row.className = "added chosen";
  name.textContent = view.labels[i];
  track.querySelector("span").remove();
  track.querySelector("em").style.left = `${100 * Math.min(Math.max((value - low) / (high - low), 0), 1)}%`;
  track.querySelector("em").hidden = !isKnown;
  text.textContent = isKnown ? figure(value, 10 * unit) : "unsettled";
  if (chance) chance.textContent = view.claim.without[i] ?? "–";
  table.tBodies[0].append(row);
}
