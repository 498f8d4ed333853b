// The list of changes, which sorts and filters. The map shows what it lets through.

const ROWS_AT_ONCE = 50;

class ChangeList {
  constructor(changes, cellsOf, { onFilter, onSelect }) {
    Object.assign(this, { changes, cellsOf, onFilter, start: 0, selected: null });
    this.form = document.getElementById("filters");
    this.table = document.getElementById("list");
    this.form.addEventListener("input", () => this.arrange());
    this.form.addEventListener("submit", (event) => event.preventDefault());
    this.table.tHead.addEventListener("click", (event) => {
      const heading = event.target.closest("th");
      if (!heading) return;
      const was = heading.getAttribute("aria-sort");
      this.table.querySelector("[aria-sort]").removeAttribute("aria-sort");
      const rises = was ? was === "descending" : heading.dataset.by !== "area";
      heading.setAttribute("aria-sort", rises ? "ascending" : "descending");
      this.arrange();
    });
    this.table.tBodies[0].addEventListener("click", (event) => {
      const row = event.target.closest("tr");
      if (row) onSelect(this.shown[this.start + row.sectionRowIndex]);
    });
    for (const button of document.querySelectorAll("[data-turn]")) {
      button.addEventListener("click", () => this.turnTo(this.start + button.dataset.turn * ROWS_AT_ONCE));
    }
  }

  // A verdict does not call it, so that rows keep their places while they are reviewed.
  arrange() {
    const { label, verdict, area, confidence, number } = Object.fromEntries(new FormData(this.form));
    const labels = label && new Set(label.split(" ").map(Number));
    const heading = this.table.querySelector("[aria-sort]"), { by } = heading.dataset;
    const sign = heading.getAttribute("aria-sort") === "ascending" ? 1 : -1;
    const passes = (one) =>
      (!labels || labels.has(one.label)) &&
      (!verdict || (one.verdict || "none") === verdict) &&
      (!area || one.area >= +area) &&
      (!confidence || one.confidence <= +confidence);
    this.shown = this.changes
      .filter(number ? (one) => one.id === +number : passes)
      .sort((one, other) => sign * (one[by] < other[by] ? -1 : +(one[by] > other[by])) || one.id - other.id);
    this.turnTo(0);
    this.onFilter();
  }

  showOnly(labels) {
    this.form.reset();
    this.form.elements.label.value = labels;
    this.arrange();
  }

  // The change so many rows from the selected one.
  neighbour(steps) {
    const at = this.shown.indexOf(this.selected);
    return this.shown[at < 0 ? 0 : at + steps];
  }

  select(change) {
    this.selected = change;
    const at = this.shown.indexOf(change), box = this.table.parentElement;
    if (at < 0) return this.fill();
    this.start = at - (at % ROWS_AT_ONCE);
    this.fill();
    const row = this.table.tBodies[0].rows[at - this.start], lowest = row.offsetTop + row.offsetHeight - box.clientHeight;
    box.scrollTop = Math.max(lowest, Math.min(box.scrollTop, row.offsetTop - this.table.tHead.offsetHeight));
  }

  turnTo(start) {
    this.start = start;
    this.table.parentElement.scrollTop = 0;
    this.fill();
  }

  fill() {
    const body = this.table.tBodies[0], rows = this.shown.slice(this.start, this.start + ROWS_AT_ONCE);
    const hadFocus = body.contains(document.activeElement);
    body.replaceChildren();
    for (const change of rows) {
      const row = body.insertRow(), button = element("button", { textContent: change.id });
      row.className = change.verdict;
      row.insertCell().append(button);
      for (const parts of this.cellsOf(change)) row.insertCell().append(...[parts].flat());
      if (change !== this.selected) continue;
      row.setAttribute("aria-current", "true");
      if (hadFocus) button.focus({ preventScroll: true });
    }
    const end = this.start + rows.length, [back, forth] = document.querySelectorAll("[data-turn]");
    document.getElementById("rows").textContent = rows.length
      ? `${counted(this.start + 1)} to ${counted(end)} of ${counted(this.shown.length)}`
      : "No change fits these filters.";
    [back.disabled, forth.disabled] = [!this.start, end >= this.shown.length];
  }
}

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

function counted(value, digits = 0) {
  return value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}
