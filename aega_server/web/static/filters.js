// The bar above the table of optima: a range for a number, checkboxes for a choice, and the shortlists.

// A filter has `controls` to show, its `inputs`, and `accepts(quantity, row)`. The quantity is passed in because
// each new view has new ones.

class RangeFilter {
  constructor({ title, unit, inactiveLabel }) {
    this.inputs = ["from", "to"].map((word) => createElement("input", { type: "number", step: "any", ariaLabel: `${title} ${word}` }));
    this.controls = ["from", this.inputs[0], "to", this.inputs[1], unit];
    if (!inactiveLabel) return;
    this.inputs.push(createElement("input", { type: "checkbox", checked: true }));
    this.controls.push(createElement("label", {}, this.inputs[2], inactiveLabel));
  }

  // The placeholders show the range of the rows.
  setPlaceholders({ getValue }, rows) {
    const values = rows.map(getValue).filter((value) => typeof value === "number");
    [Math.min, Math.max].forEach((getEnd, index) => (this.inputs[index].placeholder = values.length ? formatNumber(getEnd(...values), 4) : ""));
  }

  // An empty input gives an infinite bound.
  getBounds() {
    return [-Infinity, Infinity].map((fallback, index) => (this.inputs[index].value === "" ? fallback : this.inputs[index].valueAsNumber));
  }

  accepts({ getValue, roundValue, period, inactiveLabel }, row) {
    const [value, [low, high]] = [getValue(row), this.getBounds()];
    if (value === null && inactiveLabel) return this.inputs[2]?.checked ?? true;
    if (typeof value !== "number") return low === -Infinity && high === Infinity;
    const isArc = period && Math.abs(high - low) < period;
    const isInside = (x) => (isArc ? modulo(x - low, period) <= modulo(high - low, period) : low <= x && x <= high);
    // An optimum at 0.9999999 is at 1 for all purposes.
    return isInside(value) || isInside(roundValue(value));
  }
}

class OptionFilter {
  constructor({ options, inactiveLabel }) {
    this.labels = inactiveLabel ? [...options, inactiveLabel] : options;
    this.inputs = this.labels.map(() => createElement("input", { type: "checkbox", checked: true }));
    this.controls = this.labels.map((label, index) => createElement("label", {}, this.inputs[index], label));
  }

  accepts({ options, getOption }, row) {
    return this.inputs[getOption(row) ?? options.length]?.checked ?? true;
  }
}

const getStateProperty = (input) => (input.type === "checkbox" ? "checked" : "value");

class FilterBar {
  constructor(onChange) {
    Object.assign(this, { onChange, filters: new Map(), quantities: new Map() });
    getElement("add-filter").onchange = ({ target }) => {
      this.addFilter(target.value)?.inputs[0].focus();
      target.value = "";
      this.saveToUrl();
    };
    getElement("shortlist").onchange = () => this.handleChange();
  }

  // Unless `isNew`, existing filters are left in place, so that an update does not disturb typing.
  // Returns the titles of the filters that were made for another revision and no longer apply.
  show({ shortlists, uid }, quantities, rows, isNew) {
    const filterable = quantities.filter(({ getValue, options, inactiveLabel }) => options || inactiveLabel || rows.some((row) => typeof getValue(row) === "number"));
    const previousQuantities = this.quantities;
    Object.assign(this, { quantities: new Map(filterable.map((quantity) => [quantity.id, quantity])), rows, shortlists, uid });
    if (isNew) {
      this.filters.clear();
      for (const id of ["chips", "add-filter", "shortlist"]) setContent(id);
    }
    const getLabel = ({ kind, title }) => (kind === "constraint" ? `${title} (constraint)` : title);
    setMenuEntries("add-filter", [["Filter by…", ""], ...filterable.map((quantity) => [getLabel(quantity), quantity.id])]);
    setMenuEntries("shortlist", [["All rows", ""], ...shortlists.map(({ length }) => [`Shortlist of ${length}`, length])]);
    if (isNew) getElement("shortlist").selectedIndex = 1 + shortlists.findIndex(({ length }) => String(length) === readFragment().get("shortlist"));
    // This runs for every view, because a quantity that the URL names may appear only later in the run.
    for (const [id, states] of readFilterStates()) this.addFilter(id, states);
    this.addNewOptions();
    const isOtherRevision = uid && readFragment().has("uid") && readFragment().get("uid") !== uid;
    const removedTitles = isOtherRevision ? this.removeOutdated(isNew ? this.quantities : previousQuantities) : [];
    for (const [quantity, filter] of this.listActive()) filter.setPlaceholders?.(quantity, rows);
    getElement("filters").hidden = rows.length < 2 && !this.filters.size;
    getElement("shortlist").hidden = !shortlists.length;
    this.showStatus();
    return removedTitles;
  }

  // A running trade-off gains families.
  addNewOptions() {
    for (const [id, filter] of [...this.filters]) {
      if (!(this.quantities.get(id)?.options?.length > filter.labels?.length)) continue;
      this.removeFilter(id);
      this.addFilter(id, filter.inputs.map(({ checked }) => checked));
    }
  }

  // Removes each filter whose quantity is gone or redefined, or that would hide the best row.
  removeOutdated(previousQuantities) {
    const isOutdated = ([id, filter]) => {
      const quantity = this.quantities.get(id);
      if (!quantity || quantity.definition !== previousQuantities.get(id)?.definition) return true;
      return this.rows.length > 0 && !this.rows[0].family && !filter.accepts(quantity, this.rows[0]);
    };
    const outdated = [...this.filters].filter(isOutdated);
    for (const [id] of outdated) this.removeFilter(id);
    this.saveToUrl();
    return outdated.map(([, { title }]) => title);
  }

  // The [quantity, filter] pairs in force.
  listActive() {
    return [...this.filters].filter(([id]) => this.quantities.has(id)).map(([id, filter]) => [this.quantities.get(id), filter]);
  }

  getShortlist() {
    return this.shortlists.find(({ length }) => String(length) === getElement("shortlist").value);
  }

  accepts(row) {
    return (this.getShortlist()?.includes(row.rank) ?? true) && this.listActive().every(([quantity, filter]) => filter.accepts(quantity, row));
  }

  // Whether the filters accept a design on the line segment between two rows, by linear interpolation.
  acceptsBetween(first, second) {
    let [start, end] = [0, 1];
    for (const [quantity, filter] of this.listActive()) {
      const [a, b] = [first, second].map(quantity.getValue);
      if (filter.accepts(quantity, first) && filter.accepts(quantity, second)) continue;
      if (quantity.options || quantity.period || quantity.kind === "field" || a === b || typeof a !== "number" || typeof b !== "number") return false;
      const [low, high] = filter.getBounds().map((bound) => (bound - a) / (b - a));
      [start, end] = a < b ? [Math.max(start, low), Math.min(end, high)] : [Math.max(start, high), Math.min(end, low)];
    }
    return start <= end && !this.getShortlist();
  }

  addFilter(id, states = []) {
    if (this.filters.has(id) || !this.quantities.has(id)) return null;
    const quantity = this.quantities.get(id);
    const { title } = quantity;
    const filter = quantity.options ? new OptionFilter(quantity) : new RangeFilter(quantity);
    filter.setPlaceholders?.(quantity, this.rows);
    filter.inputs.slice(0, states.length).forEach((input, index) => (input[getStateProperty(input)] = states[index]));
    const removeButton = createElement("button", { ariaLabel: `Remove the filter on ${title}` }, "×");
    removeButton.onclick = () => {
      this.removeFilter(id);
      getElement("add-filter").focus();
      this.handleChange();
    };
    const chip = createElement("span", { className: "chip", oninput: () => this.handleChange() }, createElement("b", {}, title), ...filter.controls, removeButton);
    this.filters.set(id, Object.assign(filter, { title, chip }));
    getElement("chips").append(chip);
    return filter;
  }

  removeFilter(id) {
    this.filters.get(id).chip.remove();
    this.filters.delete(id);
  }

  handleChange() {
    this.saveToUrl();
    this.showStatus();
    this.onChange();
  }

  saveToUrl() {
    const states = [...this.filters].map(([id, { inputs }]) => [id, inputs.map((input) => input[getStateProperty(input)])]);
    const filters = states.length ? JSON.stringify(Object.fromEntries(states)) : "";
    updateFragment({ filters, uid: filters && this.uid, shortlist: getElement("shortlist").value });
  }

  showStatus() {
    const { rows } = this;
    const count = rows.filter((row) => this.accepts(row)).length;
    const isBestHidden = count < rows.length && !rows[0].family && !this.accepts(rows[0]);
    setContent("filter-status", count < rows.length && `${formatInteger(count)} of ${formatInteger(rows.length)} shown`);
    getElement("best-hidden").hidden = !isBestHidden;
  }
}
