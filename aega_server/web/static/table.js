// A sortable table. Its order, length, scroll position and focus survive new data.

const INITIAL_ROW_COUNT = 100;

class Table {
  // With `onSelect(index or null)`, a row can be selected by mouse or keyboard. `isVisible(row)` filters the rows.
  constructor(id, { onSelect, isVisible = () => true } = {}) {
    Object.assign(this, { id, onSelect, isVisible, rows: [] });
    this.reset();
    const setPrinting = (isPrinting) => isPrinting !== this.isPrinting && this.update({ isPrinting });
    addEventListener("beforeprint", () => setPrinting(true));
    addEventListener("afterprint", () => setPrinting(false));
    matchMedia("print").addEventListener("change", ({ matches }) => setPrinting(matches));
  }

  reset() {
    Object.assign(this, { sortKey: null, isDescending: false, selectedIndex: null, rowLimit: INITIAL_ROW_COUNT });
  }

  // A column has a `title`, `getValue(row)` to sort by, and `renderCell(row)`, a list of texts and nodes.
  // `mapIndex` gives the new index of an old row, or -1.
  show(columns, rows, { emptyText = "", mapIndex } = {}) {
    Object.assign(this, { columns, rows, emptyText });
    this.render(mapIndex);
  }

  update(state) {
    Object.assign(this, state);
    this.render();
  }

  render(mapIndex = (index) => index) {
    if (!this.rows.length) return setContent(this.id, this.emptyText && createElement("p", {}, this.emptyText));
    const focus = this.findFocus(mapIndex);
    const indices = this.sortIndices().filter((index) => this.isVisible(this.rows[index]));
    if (Math.max(indices.indexOf(focus?.rowIndex), indices.indexOf(this.selectedIndex)) >= this.rowLimit) this.rowLimit = Infinity;
    const body = indices.slice(0, this.isPrinting ? Infinity : this.rowLimit).map((index) => this.createRow(index));
    const head = createElement("tr", {}, ...this.columns.map((column) => this.createHeading(column)));
    const showAll = createElement("button", { className: "more", onclick: () => this.update({ rowLimit: Infinity }) }, `Show all ${formatInteger(indices.length)}`);
    const table = createElement("table", {}, createElement("thead", {}, head), createElement("tbody", {}, ...body));
    setContent(this.id, table, indices.length > body.length && showAll);
    if (focus) this.restoreFocus(focus);
  }

  findFocus(mapIndex) {
    const row = this.onSelect && document.activeElement?.closest(`#${this.id} tbody tr`);
    if (!row) return null;
    return { rowIndex: mapIndex(Number(row.dataset.index)), controlIndex: listControls(row).indexOf(document.activeElement) };
  }

  // If the row is gone, the first heading takes the focus, so that the next key press acts on no other row.
  restoreFocus({ rowIndex, controlIndex }) {
    const row = this.getRowElement(rowIndex);
    (row ? (listControls(row)[controlIndex] ?? row) : listControls(getElement(this.id))[0]).focus({ preventScroll: true });
  }

  getRowElement(index) {
    return getElement(this.id).querySelector(`tr[data-index="${index}"]`);
  }

  // Columns come and go in a running study, so the sort column is kept by its id or title.
  getSortColumn() {
    return this.columns.find(({ id, title }) => (id ?? title) === this.sortKey) ?? this.columns[0];
  }

  // Rows without a value come last in both directions.
  sortIndices() {
    const values = this.rows.map((row) => this.getSortColumn().getValue(row));
    const compareValues = (a, b) => (typeof a === "string" ? a.localeCompare(String(b), "en", { numeric: true }) : a - b);
    const compareWithNull = (a, b) => (a === null || b === null ? (a === null) - (b === null) : compareValues(a, b) * (this.isDescending ? -1 : 1));
    return [...values.keys()].sort((a, b) => compareWithNull(values[a], values[b]));
  }

  createHeading(column) {
    const isSorted = column === this.getSortColumn();
    const button = createElement("button", { title: column.hint ?? column.title }, column.title);
    button.onclick = () => this.update({ sortKey: column.id ?? column.title, isDescending: isSorted && !this.isDescending });
    const cell = createElement("th", { scope: "col" }, button);
    if (isSorted) cell.ariaSort = this.isDescending ? "descending" : "ascending";
    return cell;
  }

  createRow(index) {
    const row = createElement("tr", {});
    row.dataset.index = index;
    for (const { title, renderCell } of this.columns) {
      row.appendChild(createElement("td", {}, ...renderCell(this.rows[index]))).dataset.title = title;
    }
    if (!this.onSelect) return row;
    const toggleSelection = () => this.onSelect(index === this.selectedIndex ? null : index);
    const keyActions = {
      Enter: toggleSelection,
      " ": toggleSelection,
      ArrowUp: () => row.previousElementSibling?.focus(),
      ArrowDown: () => row.nextElementSibling?.focus(),
    };
    row.onkeydown = (event) => {
      if (event.target !== row || !keyActions[event.key]) return;
      event.preventDefault();
      keyActions[event.key]();
    };
    return Object.assign(row, { tabIndex: 0, ariaSelected: index === this.selectedIndex, onclick: toggleSelection });
  }
}
