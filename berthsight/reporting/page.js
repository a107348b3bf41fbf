// A click on a header sorts by that column, and a second click reverses it. Empty cells stay last.
const collator = new Intl.Collator(undefined, { numeric: true });

function sortKey(cell) {
  if (cell.dataset.value !== undefined) return Number(cell.dataset.value);
  return cell.textContent === "\u2013" ? null : cell.textContent;
}

function compare(first, second, sign) {
  if (first === null || second === null) return (first === null) - (second === null);
  const numbers = typeof first === "number" && typeof second === "number";
  return sign * (numbers ? first - second : collator.compare(first, second));
}

for (const header of document.querySelectorAll("table.sortable th")) {
  header.addEventListener("click", () => {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentElement.cells) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = header.closest("table").tBodies[0];
    const rows = Array.from(body.rows, (row) => [sortKey(row.cells[header.cellIndex]), row]);
    rows.sort((first, second) => compare(first[0], second[0], sign));
    body.replaceChildren();
    for (const [, row] of rows) body.appendChild(row);
  });
}
