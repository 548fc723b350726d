// Sorts the table by the column whose heading is pressed. A cell holds its order as a number in data-order.
for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  const body = table.tBodies[0];
  headings.forEach((heading, column) => {
    const button = heading.querySelector("button");
    button.disabled = false;
    button.addEventListener("click", () => {
      const before = heading.getAttribute("aria-sort");
      const ascending = before ? before === "descending" : heading.className !== "";
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
      const rows = [...body.rows].map((row) => [parseFloat(row.cells[column].dataset.order), row]);
      // A cell without a number comes last in both directions.
      rows.sort(([a], [b]) => isNaN(a) - isNaN(b) || (ascending ? a - b : b - a) || 0);
      body.append(...rows.map(([, row]) => row));
    });
  });
}
