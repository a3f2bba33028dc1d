// One study's page, rendered from the data that view.py builds.

class StudyPage {
  constructor() {
    this.filterBar = new FilterBar(() => Promise.all([this.table.render(), this.drawFront()]));
    this.table = new Table("optima", { onSelect: (rank) => this.selectRow(rank), isVisible: (row) => this.filterBar.accepts(row) });
    this.openPointTable = new Table("open-points");
    this.comparison = new Comparison(() => this.drawFit());
    getElement("map-x").onchange = getElement("map-y").onchange = () => {
      this.hasChosenAxes = true;
      this.drawSelection();
    };
    getElement("front-x").onchange = getElement("front-y").onchange = () => this.drawFront();
    getElement("fit-x").onchange = () => this.drawFit();
    getElement("width-kind").onchange = () => this.drawWidths();
  }

  // The next view is rendered from scratch, with the filters in the URL.
  reset() {
    this.isReset = true;
  }

  async show(view) {
    const previous = this.isReset ? undefined : this.view;
    const isSameRevision = view.name === previous?.name && view.uid === previous.uid;
    const isNextRevision = !isSameRevision && view.name === previous?.name && view.revisions?.some(({ uid }) => uid === previous.uid);
    const isNew = !isSameRevision && !isNextRevision;
    const mapRank = (rank) => (isNew ? -1 : (isSameRevision ? trackOptimum : trackAcrossRevisions)(previous, rank, view));
    const selectedRank = mapRank(this.table.selectedIndex);
    const comparedRanks = [...new Set(this.comparison.ranks.map(mapRank))].filter((rank) => rank >= 0);
    const rows = view.optima.map((optimum, rank) => ({ ...optimum, rank }));
    Object.assign(this, { view, rows, isReset: false, uirevision: `${view.name} ${view.uid}` });
    getElement("study").hidden = false;
    if (isNew) this.table.reset();
    this.table.selectedIndex = selectedRank < 0 ? null : selectedRank;
    this.showMenus(isNew);

    const quantities = buildQuantities(view);
    const removedFilterTitles = this.filterBar.show(view, quantities, rows, isNew);
    if (!isSameRevision) this.removedFilterTitles = removedFilterTitles;
    // In a fit every difference in the sum of squares counts.
    this.comparison.show(quantities, rows, comparedRanks, view.fit ? 0 : view.tolerance);
    this.table.show(buildOptimumColumns(view, quantities, this.comparison), rows, { mapIndex: mapRank });
    showLegend(quantities, rows);
    showHeader(view);
    showRevision(view, this.removedFilterTitles);
    showTiles(view);
    showNotes(view);
    showOpenPoints(this.openPointTable, view);
    showFailures(view);
    await this.drawCharts();
  }

  showMenus(isNew) {
    const { variables, objectives, map, fit } = this.view;
    const columnNames = [...variables.map(({ name }) => name), objectives[0]?.name ?? "value"];
    const listEntries = (items) => items.map(({ name }, index) => [name, index]);
    this.hasChosenAxes &&= !isNew;
    setAxisMenus(["map-x", "map-y"], [...map.freeColumns, variables.length].map((column) => [columnNames[column], column]), map.defaultAxes, this.hasChosenAxes);
    setAxisMenus(["front-x", "front-y"], listEntries(objectives), [0, 1], !isNew);
    setAxisMenus(["fit-x"], listEntries(fit?.axes ?? []), [0], !isNew);
  }

  async drawCharts() {
    const progressCharts = ["optima", "best", "population", "effort"].map((name) => drawChart(name, this.view.figures[name], this.uirevision));
    await Promise.all([this.drawSelection(), this.drawWidths(), this.drawFit(), ...progressCharts]);
    for (const chart of ["chart-map", "chart-front"].map(getElement).filter((container) => container.on)) {
      chart.removeAllListeners("plotly_click");
      chart.on("plotly_click", ({ points: [point] }) => Array.isArray(point.customdata) && this.selectRow(point.customdata[0] - 1));
    }
  }

  selectRow(rank) {
    this.table.update({ selectedIndex: rank });
    const container = getElement("optima");
    const [visible, row] = [container.getBoundingClientRect(), this.table.getRowElement(rank)?.getBoundingClientRect()];
    if (row && (row.top < visible.top || row.bottom > visible.bottom)) container.scrollTop += row.top - visible.top - row.height;
    this.drawSelection();
  }

  drawFit() {
    const { view, comparison } = this;
    getElement("fit").hidden = !view.fit;
    if (!view.fit) return null;
    const [ranks, axisIndex] = [comparison.ranks.length ? comparison.ranks : [0], getElement("fit-x").value];
    getElement("fit-picker").hidden = view.fit.axes.length < 2;
    setContent("fit-note", describeFit(view, ranks));
    return drawChart("fit", buildFitFigure(view, ranks, axisIndex), `${this.uirevision} ${axisIndex}`);
  }

  drawFront() {
    const { view, rows, filterBar, table } = this;
    getElement("front").hidden = !view.families.length;
    if (!view.families.length) return null;
    const axisIndices = [getElement("front-x").value, getElement("front-y").value];
    showFamilies(view, rows, filterBar);
    return drawChart("front", buildFrontFigure(view, rows, filterBar, axisIndices, rows[table.selectedIndex]), `${this.uirevision} ${axisIndices}`);
  }

  drawWidths() {
    const [{ figures, tolerance }, kind] = [this.view, getElement("width-kind").value];
    const loss = tolerance ? `the value worsens by ${formatNumber(tolerance)}` : "the value worsens";
    const others = kind === "following" ? "may follow" : "are held";
    setContent("widths-note", `How far one variable can move, as a share of its range, before ${loss} or a constraint breaks, if the others ${others}. A wider peak is more robust. Unknown means that the runs cannot tell.`);
    return drawChart("widths", figures[kind], this.uirevision);
  }

  drawSelection() {
    const { view } = this;
    const [axisColumns, selected] = [["map-x", "map-y"].map((id) => Number(getElement(id).value)), view.optima[this.table.selectedIndex]];
    setContent("map-note", describeMap(view, axisColumns));
    return Promise.all([
      drawChart("map", buildMapFigure(view, axisColumns, selected), `${this.uirevision} ${axisColumns}`),
      drawChart("parallel", buildParallelFigure(view, selected), this.uirevision),
      this.drawFront(),
    ]);
  }
}
