"""The tables and the plot of docs/measurements/search.md. A cell without runs in the results stays empty."""

import numpy as np

from benchmarks.markdown import table, with_section
from benchmarks.search import plan
from benchmarks.search.ablation import MECHANISMS
from benchmarks.search.suites import COSTLY, messy, paper, shapes
from benchmarks.search.suites.small import JITTERS
from benchmarks.search.trials import Trial

# RS-CMSA-ESII, winner of the 2020 competition, from its submitted runs.
_WINNER = {0.01: 0.283, 0.1: 0.761, 1: 0.9063}
_SECTIONS = (
    *("costly", "small", "jitter", "equations", "inexact", "kinds", "cec", "cec_problems", "paper"),
    *("shapes", "messy", "ablation", "small_speed", "speed", "memory"),
)


def estimate(per_seed, digits, sign=""):
    """The mean, and its standard error if there are several seeds."""
    if not len(per_seed):
        return ""
    if np.isnan(per_seed).any():
        return "–"
    mean = f"{np.mean(per_seed):{sign}.{digits}f}"
    if len(per_seed) == 1:
        return mean
    return f"{mean} ± {np.std(per_seed, ddof=1) / np.sqrt(len(per_seed)):.{digits}f}"


class Page:
    """Looks figures up in a `Results`."""

    def __init__(self, results):
        self.results, self._seeds = results, {}

    def filled(self, text):
        """`text` with every table written anew, and under each, how many seeds it rests on."""
        for name in _SECTIONS:
            self._seeds = {}
            section = getattr(self, f"_{name}")()
            if counts := [f"{who} {' or '.join(map(str, sorted(n)))}" for who, n in self._seeds.items()]:
                section += f"\nSeeds: {'; '.join(counts)}.\n"
            text = with_section(text, name, section)
        return text

    def plot(self, path):
        """Draw the share of optima found against evaluations."""
        from matplotlib.figure import Figure

        panels = {
            "Small suite": ("small", None, plan.SMALL_CURVE, ["AEGA", plan.COSTLY_PEERS["small"]]),
            "Shapes suite": ("shapes", shapes.PROBLEMS, [*plan.CURVE, 1], plan.EVERYONE),
            "CEC 2013": ("cec", plan.CEC, list(_WINNER), plan.EVERYONE),
        }
        colours = {method: f"C{n}" for n, method in enumerate([*plan.EVERYONE, plan.COSTLY_PEERS["small"]])}
        figure = Figure(figsize=(11, 3.9), layout="constrained")
        row, lines = figure.subplots(1, len(panels), sharey=True), {}
        for axes, (title, (suite, names, fractions, methods)) in zip(row, panels.items(), strict=True):
            for method in methods:
                shares = {f: self._shares(suite, names, method, f) for f in fractions}
                if means := {f: found.mean() for f, found in shares.items() if len(found)}:
                    style = {"color": colours[method], "linewidth": 2.5 if method == "AEGA" else 1.3}
                    (lines[method],) = axes.plot(list(means), list(means.values()), "o-", **style)
            axes.set(title=title, xscale="log", ylim=(0, 1.03))
            axes.set_xticks(fractions, [f"{100 * fraction:g}%" for fraction in fractions])
            axes.minorticks_off()
            axes.grid(alpha=0.25)
        (lines["RS-CMSA-ESII (published)"],) = row[-1].plot(_WINNER.keys(), _WINNER.values(), "s--", c="grey")
        row[0].set_ylabel("Share of the optima found")
        row[1].set_xlabel("Evaluations, as a share of the budget")
        figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=6, frameon=False)
        figure.savefig(path, dpi=100, metadata={"Software": None})

    def _scores(self, suite, names, method="AEGA", fraction=1, workers=0):
        trials = [Trial(suite, name, method, fraction, workers, 0) for name in names or COSTLY[suite]()]
        scores = self.results.scores(trials)
        if len(scores):
            self._seeds.setdefault("AEGA" if method in MECHANISMS else method, set()).add(len(scores))
        return scores

    def _shares(self, suite, names, *run):
        """Per seed, the mean share of the optima found. A problem that a peer cannot take counts as 0."""
        found = np.nan_to_num(self._scores(suite, names, *run)[:, :, 0])
        if counted := {"shapes": shapes, "messy": messy, "paper": paper}.get(suite):
            found = found / [len(counted.PROBLEMS[name].optima) for name in names]
        return found.mean(axis=1)

    def _cells(self, suite, names, *run, digits=2):
        """Both scores, as means over the problems."""
        return [estimate(scores, digits) for scores in self._scores(suite, names, *run).mean(axis=1).T]

    def _versus(self, suite, names=None):
        """AEGA's share and strays, and the peer's share, which is bold if it is higher."""
        peer = plan.COSTLY_PEERS[suite]
        ours, theirs = (self._shares(suite, names, method) for method in ("AEGA", peer))
        return [*self._cells(suite, names), _marked(estimate(theirs, 2), theirs, ours)]

    def _costly(self):
        rows = []
        for suite, peer in plan.COSTLY_PEERS.items():
            budgets = [problem.budget for problem in COSTLY[suite]().values()]
            span = f"{min(budgets):,} to {max(budgets):,}"
            rows.append([suite, span, *self._versus(suite), peer])
            if suite == "small":
                cells = self._cells(suite, None, "AEGA", 1, plan.SMALL_WORKERS)
                rows.append([f"small, {plan.SMALL_WORKERS} workers", span, *cells, "", ""])
        return table(["Suite", "Budgets", "AEGA: found", "AEGA: stray", "Peer: found", "Peer"], rows)

    def _by_problem(self, suite):
        rows = [
            [name, str(len(p.space)), f"{p.budget:,}", str(len(p.optima)), *self._versus(suite, [name])]
            for name, p in COSTLY[suite]().items()
        ]
        header = ["Problem", "Variables", "Budget", "Optima", "AEGA: found", "AEGA: stray"]
        return table([*header, plan.COSTLY_PEERS[suite]], rows)

    def _small(self):
        return self._by_problem("small")

    def _inexact(self):
        return self._by_problem("inexact")

    def _kinds(self):
        return self._by_problem("kinds")

    def _equations(self):
        return f"{self._by_problem('solver')}\n{self._by_problem('residuals')}"

    def _jitter(self):
        rows = [
            [f"{error:g}", *self._versus("jitter", [f"{name} {error:g}" for name in COSTLY["small"]()])]
            for error in JITTERS
        ]
        return table(["Error", "AEGA: found", "AEGA: stray", plan.COSTLY_PEERS["jitter"]], rows)

    def _paper(self):
        rows = []
        for name, problem in paper.PROBLEMS.items():
            fraction, published = plan.paper_fraction(name), problem.published_evaluations
            ours = [
                *self._cells("paper", [name], "AEGA", fraction, digits=1),
                f"{int(published * fraction):,}",
            ]
            rows.append(
                [name, str(len(problem.optima)), *ours, f"{problem.published_found:g}", f"{published:,}"]
            )
        header = ["Function", "Optima", "Found", "Other points", "Evaluations"]
        return table([*header, "Paper: found", "Paper: evaluations"], rows)

    def _cec(self):
        def ratio(*run):
            return estimate(self._shares("cec", plan.CEC, *run), 3)

        rows = [
            ["AEGA", ratio("AEGA", 0.01), ratio("AEGA", 0.1), *self._cells("cec", plan.CEC, digits=3)],
            ["AEGA, 64 workers", "", ratio("AEGA", 0.1, 64), "", ""],
            *([peer, ratio(peer, 0.01), ratio(peer, 0.1), "", ""] for peer in plan.EVERYONE[1:]),
            ["RS-CMSA-ESII (published)", *map(str, _WINNER.values()), "0.9453"],
        ]
        return table(["Peak ratio at", "1% of the budget", "10%", "100%", "F1 at 100%"], rows)

    def _cec_problems(self):
        columns = [("AEGA", 0.01), ("multistart", 0.01), ("shgo", 0.01), ("AEGA", 0.1), ("multistart", 0.1)]
        columns.append(("AEGA", 1))
        rows = [[f"F{n}", *(self._cells("cec", [n], *column)[0] for column in columns)] for n in plan.CEC]
        return table(["Problem", *(f"{method}, {fraction:.0%}" for method, fraction in columns)], rows)

    def _shapes(self):
        rows = []
        for name, problem in shapes.PROBLEMS.items():
            found = [self._scores("shapes", [name], method)[:, 0, 0] for method in plan.EVERYONE]
            cells = [_marked(estimate(counts, 1), counts, found[0]) for counts in found]
            others = self._cells("shapes", [name], digits=1)[1]
            rows.append([name, f"{problem.budget:,}", str(len(problem.optima)), *cells, others])
        shares = [estimate(self._shares("shapes", shapes.PROBLEMS, method), 2) for method in plan.EVERYONE]
        header = ["Problem", "Budget", "Optima", *plan.EVERYONE, "AEGA's other points"]
        return table(header, [*rows, ["Mean share", "", "", *shares, ""]])

    def _messy(self):
        rows = [
            [name, f"{problem.budget:,}", str(len(problem.optima)), *self._cells("messy", [name], digits=1)]
            for name, problem in messy.PROBLEMS.items()
        ]
        return table(["Problem", "Budget", "Optima", "Found", "Other points"], rows)

    def _ablation(self):
        def shares(method):
            return [self._shares(suite, names, method, f) for suite, names, f, _ in plan.ABLATION.values()]

        def change(part, whole):
            seeds = min(len(part), len(whole))
            return estimate(part[:seeds] - whole[:seeds], 3, "+")

        whole = shares("AEGA")
        rows = [[f"Without {name}", *map(change, shares(name), whole, strict=False)] for name in MECHANISMS]
        return table(
            ["Share of optima", *plan.ABLATION],
            [["The whole search", *(estimate(x, 3) for x in whole)], *(row for row in rows if any(row[1:]))],
        )

    def _small_speed(self):
        rows = [
            [name, f"{budget:,}", estimate(ours, 2), estimate(theirs, 2)]
            for name, budget, ours, theirs in self.results.rows.get("small-speed", [])
        ]
        return table(["Problem", "Evaluations", "AEGA, s", "pycma, s"], rows)

    def _speed(self):
        rows = [
            [name, f"{budget:,}", f"{optima:,}", *("" if x is None else f"{x:.0f}" for x in figures)]
            for name, budget, optima, *figures in self.results.rows.get("speed", [])
        ]
        return table(["Function", "Evaluations", "Optima", "AEGA, µs", "pycma, µs", "Peak memory, MB"], rows)

    def _memory(self):
        rows = [[f"{figure:,.0f}" for figure in row] for row in self.results.rows.get("memory", [])]
        return table(["Evaluations", "Residuals, MB", "Memory, MB", "Checkpoint, MB", "Store, MB"], rows)


def _marked(cell, theirs, ours):
    return f"**{cell}**" if len(theirs) and len(ours) and theirs.mean() > ours.mean() + 1e-9 else cell
