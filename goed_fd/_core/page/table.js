// The table of candidates, and the list of the chosen sensors that takes its place in print.

// Rows take longer to draw than to compute, so they are added in batches as the table is scrolled.
const BATCH = 40;
const ROWS_AHEAD = 5;

// A sheet has room for so many rows below the map, and so many characters side by side, in the type of print.css.
const PRINTED_ROWS = 32;
const PRINTED_CHARACTERS = 125;

// A printed list is not split into several tables until it has more rows than this.
const SHORT_LIST = 10;

const collator = new Intl.Collator(undefined, { numeric: true });

function compare(first, second) {
  return typeof first === "string" ? collator.compare(first, second) : first - second;
}

/**
 * Each column has a `heading`, and a `key` for each candidate, by which it sorts. It shows that key, or its `text`, or
 * a box to tick if it can `change`. Its `look` holds classes of the style sheets.
 */
function columnsOf(choice) {
  const columns = [
    {
      heading: "use",
      look: "box",
      key: (index) => Number(choice.chosen.has(index)),
      canChange: (index) => choice.canToggle(index),
      change: (index) => choice.toggle(index),
    },
    {
      heading: "rule out",
      look: "box",
      key: (index) => Number(choice.ruledOut.has(index)),
      canChange: (index) => !choice.isSettled(index),
      change: (index) => choice.toggleRuledOut([index]),
    },
    { heading: "index", look: data.names ? "minor" : "", key: (index) => index },
  ];
  if (data.names) {
    columns.push({ heading: "name", look: "words", key: (index) => data.names[index] });
  }
  if (data.kinds) {
    columns.push({ heading: "kind", look: "words", key: (index) => data.kinds[index] });
  }
  if (data.sites) {
    columns.push({ heading: "site", look: "words minor", key: (index) => data.sites[index] });
  }
  columns.push({
    heading: "worth",
    look: "",
    key: (index) => rankByWorth(choice, index),
    text: (index) => (choice.role(index) === "open" ? worthText(choice.worth[index]) : ""),
  });
  if (data.costs.given) {
    const key = (index) => choice.cost[index];
    columns.push({ heading: "cost", look: "", key, text: (index) => money(key(index)) });
  }
  columns.push({ heading: "status", look: "words", key: (index) => choice.status(index) });
  for (const axis of data.points[0].keys()) {
    const key = (index) => data.points[index][axis];
    columns.push({ heading: "xyz"[axis], look: "", key, text: (index) => coordinateText(index, axis) });
  }
  return columns;
}

/** The sensors come before every candidate, the new ones first. What cannot be added comes last, whatever its worth. */
function rankByWorth(choice, index) {
  const ranks = { new: Number.MAX_VALUE, existing: Number.MAX_VALUE / 2, barred: -1, out: -2 };
  return ranks[choice.role(index)] ?? choice.worth[index];
}

function cellText({ key, text = key }, index) {
  return String(text(index));
}

/** How many characters wide a column is with these candidates. Its margins count as two. */
function columnWidth(column, indices) {
  const lengths = indices.map((index) => cellText(column, index).length);
  return Math.max(column.heading.length, ...lengths) + 2;
}

function drawCell(row, column, index) {
  const cell = make(row, "td", { class: column.look }, cellText(column, index));
  if (column.look.includes("words")) {
    // A long name is cut short in its cell.
    cell.title = cell.textContent;
  }
}

class CandidateTable {
  constructor(choice) {
    this.choice = choice;
    this.columns = columnsOf(choice);
    this.sortedBy = this.columns.find(({ heading }) => heading === "worth");
    this.isDescending = true;
    this.rowsDrawn = BATCH;
    for (const column of this.columns) {
      column.cell = make(byId("headings"), "th", { scope: "col", class: column.look });
      make(column.cell, "button", {}, column.heading).onclick = () => this.sortBy(column);
    }
    byId("filter").oninput = () => this.draw();
    byId("scroller").onscroll = () => this.addRowsIfNeeded();
  }

  sortBy(column) {
    if (column === this.sortedBy) {
      this.isDescending = !this.isDescending;
    } else {
      this.sortedBy = column;
      this.isDescending = column.heading === "worth" || column.look === "box";
    }
    this.draw();
  }

  addRowsIfNeeded() {
    const { scrollTop, clientHeight } = byId("scroller");
    const { offsetHeight, rows } = byId("rows");
    const lastInView = ((scrollTop + clientHeight) / offsetHeight) * rows.length;
    if (lastInView + ROWS_AHEAD > this.rowsDrawn && this.rowsDrawn < everyone.length) {
      this.rowsDrawn += BATCH;
      this.draw();
    }
  }

  /** The candidates that match the filter, in the table's order. */
  found() {
    const wanted = byId("filter").value.toLowerCase();
    const matches = (index) => `${called(index)} ${data.sites?.[index] ?? ""}`.toLowerCase().includes(wanted);
    const keys = everyone.map(this.sortedBy.key);
    const sign = this.isDescending ? -1 : 1;
    return everyone.filter(matches).sort((a, b) => sign * compare(keys[a], keys[b]));
  }

  draw() {
    const found = this.found();
    const focusedId = document.activeElement.id;
    const { scrollTop } = byId("scroller");

    // However many sensors there are, a batch of candidates follows them.
    this.rowsDrawn = Math.max(this.rowsDrawn, this.choice.chosen.size + BATCH);
    byId("rows").replaceChildren();
    for (const index of found.slice(0, this.rowsDrawn)) {
      this.drawRow(index);
    }
    byId("scroller").scrollTop = scrollTop;
    if (focusedId) {
      byId(focusedId)?.focus({ preventScroll: true });
    }
    byId("shown").textContent = counted(found.length, "candidate");
    for (const { cell } of this.columns) {
      cell.removeAttribute("aria-sort");
    }
    this.sortedBy.cell.setAttribute("aria-sort", this.isDescending ? "descending" : "ascending");
  }

  drawRow(index) {
    const { choice } = this;
    const row = make(byId("rows"), "tr", { "data-index": index, "data-worth": choice.worth[index] });
    row.classList.add(choice.role(index));
    row.classList.toggle("chosen", choice.chosen.has(index));
    for (const [position, column] of this.columns.entries()) {
      if (column.change === undefined) {
        drawCell(row, column, index);
        continue;
      }
      const cell = make(row, "td", { class: column.look });
      const label = `${column.heading} ${called(index)}`;
      const box = make(cell, "input", { type: "checkbox", id: `box-${position}-${index}`, "aria-label": label });
      box.checked = column.key(index) === 1;
      box.disabled = !column.canChange(index);
      box.onchange = () => column.change(index);
    }
  }

  /** The chosen sensors, the new ones first, whatever the table's filter and order are. */
  drawPrintedList() {
    const { chosen, existing } = this.choice;
    const added = [...chosen].filter((index) => !existing.has(index));
    const sensors = [...added, ...existing];
    const columns = this.columns.filter(({ heading, change }) => change === undefined && heading !== "worth");

    const width = sum(columns.map((column) => columnWidth(column, sensors)));
    const mostTables = Math.max(Math.floor(PRINTED_CHARACTERS / width), 1);
    const tableCount = clamp(Math.ceil(sensors.length / SHORT_LIST), 1, mostTables);
    const listed = sensors.slice(0, tableCount * PRINTED_ROWS);
    const rowsInEach = Math.ceil(listed.length / tableCount);
    const list = byId("printed");
    list.replaceChildren();
    for (let start = 0; start < listed.length; start += rowsInEach) {
      const table = make(list, "table");
      const headings = make(table, "tr");
      for (const { heading, look } of columns) {
        make(headings, "th", { class: look }, heading);
      }
      for (const index of listed.slice(start, start + rowsInEach)) {
        const row = make(table, "tr");
        for (const column of columns) {
          drawCell(row, column, index);
        }
      }
    }
    const unlisted = chosen.size - listed.length;
    byId("unlisted").textContent = unlisted > 0 ? `The crew's sheet lists these and ${unlisted} more.` : "";
  }
}
