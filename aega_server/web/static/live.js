// The dashboard: shows the study that the URL's #study=NAME names, or all studies, and polls the server.

const POLL_INTERVAL_MS = 2000;
// A suspended server accepts a request and never answers.
const STALE_TIMEOUT_MS = 6000;

class ConnectionError extends Error {}
class NotFoundError extends Error {}

class Dashboard {
  constructor(studyPage) {
    Object.assign(this, { studyPage, studyTable: new Table("studies"), workerTable: new Table("workers"), navigationId: 0 });
  }

  start() {
    getElement("back").hidden = false;
    addEventListener("hashchange", () => this.navigate());
    return this.navigate();
  }

  navigate() {
    this.lastReplyTime ??= new Date();
    this.clearPage();
    getElement("error").hidden = true;
    return this.poll(++this.navigationId, readFragment().get("study"), true);
  }

  clearPage() {
    this.etag = null;
    this.studyPage.reset();
    document.title = "AEGA";
    for (const id of ["overview", "study", "worker-section"]) getElement(id).hidden = true;
  }

  // After another navigation, a late reply is dropped and this loop ends. A hidden tab fetches only once.
  async poll(navigationId, name, isFirst = false) {
    const isCurrent = () => navigationId === this.navigationId;
    const watchdog = setTimeout(() => isCurrent() && this.showError(this.describeStaleness(), name), STALE_TIMEOUT_MS);
    try {
      if (isFirst || !document.hidden) {
        const render = await (name === null ? this.fetchOverview() : this.fetchStudy(name));
        clearTimeout(watchdog);
        this.lastReplyTime = new Date();
        if (isCurrent()) await render();
        if (isCurrent()) this.showError("", name);
      }
    } catch (error) {
      if (isCurrent() && error instanceof NotFoundError) this.clearPage();
      if (isCurrent()) this.showError(error instanceof ConnectionError ? this.describeStaleness() : error.message, name);
    }
    clearTimeout(watchdog);
    setTimeout(() => isCurrent() && this.poll(navigationId, name), POLL_INTERVAL_MS);
  }

  describeStaleness() {
    return `The server does not answer, so this page has been out of date since ${this.lastReplyTime.toLocaleString()}. Trying again.`;
  }

  showError(message, name) {
    setContent("error", message, " ", name !== null && createElement("a", { href: "#" }, "All studies"));
    getElement("error").hidden = !message;
  }

  // This and fetchStudy return a function that renders what they fetched.
  async fetchOverview() {
    const studies = await (await fetchData("data/studies")).json();
    return () => {
      document.title = "Studies · AEGA";
      getElement("overview").hidden = false;
      this.studyTable.show(STUDY_COLUMNS, studies, { emptyText: "No studies yet. Make one with aega create." });
      this.showWorkers(studies.flatMap(({ workers }) => workers));
    };
  }

  async fetchStudy(name) {
    const query = new URLSearchParams({ name });
    const reply = await fetchData(`data/study?${query}`, this.etag ? { "If-None-Match": this.etag } : {});
    const view = reply.ok && (await reply.json());
    const workers = await (await fetchData(`data/workers?${query}`)).json();
    return async () => {
      this.showWorkers(workers);
      this.etag = reply.headers.get("ETag");
      if (view) await this.studyPage.show(view);
    };
  }

  showWorkers(workers) {
    getElement("worker-section").hidden = false;
    this.workerTable.show(WORKER_COLUMNS, workers, { emptyText: "None at the moment." });
  }
}

async function fetchData(path, headers) {
  // The page's URL may hold the token as a password, which fetch refuses, so the URL is rebuilt without it.
  const reply = await fetch(new URL(path, location.origin + location.pathname), { headers }).catch(() => {
    throw new ConnectionError();
  });
  if (reply.status >= 400) throw new (reply.status === 404 ? NotFoundError : Error)(await reply.text());
  return reply;
}

function describeState({ superseded, done, workers, on_sheets: sheetPointCount }) {
  if (superseded) return "earlier revision";
  if (done) return "finished";
  if (workers.length) return "running";
  return sheetPointCount ? `waiting for ${formatCount(sheetPointCount, "result")} from a sheet` : "waiting for workers";
}

const buildCountColumn = (title, getValue) => ({ title, getValue, renderCell: (row) => [formatInteger(getValue(row))] });

const STUDY_COLUMNS = [
  { title: "study", getValue: (row) => row.name, renderCell: (row) => [createStudyLink(row.name)] },
  { title: "state", getValue: describeState, renderCell: (row) => [describeState(row)] },
  {
    title: "progress",
    getValue: (row) => row.evaluations / row.budget,
    renderCell: (row) => [createElement("progress", { max: row.budget, value: row.evaluations })],
  },
  buildCountColumn("evaluations", (row) => row.evaluations),
  buildCountColumn("budget", (row) => row.budget),
  buildCountColumn("failed", (row) => row.failed),
  buildCountColumn("open points", (row) => row.pending),
  buildCountColumn("workers", (row) => row.workers.length),
];

const WORKER_COLUMNS = [
  { title: "worker", getValue: (row) => row.name, renderCell: (row) => [row.name || "(unnamed)"] },
  { title: "study", getValue: (row) => row.study, renderCell: (row) => [createStudyLink(row.study)] },
  buildCountColumn("open points", (row) => row.points),
  buildCountColumn("results", (row) => row.results),
  { title: "last heard", getValue: (row) => row.silent_seconds, renderCell: (row) => [`${formatInteger(Math.round(row.silent_seconds))} s ago`] },
];
