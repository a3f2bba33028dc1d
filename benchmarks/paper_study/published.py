"""The paper's mean results. published.csv holds Tables 2 and 4; a blank was not legible in our copy."""

import csv
from pathlib import Path

from benchmarks.paper_study.baselines import BASELINES


def _read_tables_2_and_4():
    with Path(__file__).with_name("published.csv").open(encoding="utf-8") as file:
        return {
            (row.pop("function"), row.pop("method")): {name: float(v) for name, v in row.items() if v}
            for row in csv.DictReader(file)
        }


def _make_row(found, distance, evaluations, seconds):
    return {"found": found, "distance": distance, "evaluations": evaluations, "seconds": seconds}


TABLES_2_AND_4 = _read_tables_2_and_4()

STEP_AREAS = (19, 17, 15, 13, 11, 9, 7, 5, 3, 1)
# Per method: the percentage of individuals on each step, the squared error, evaluations and seconds.
TABLES_5_AND_6 = dict(
    zip(
        [*BASELINES, "classic"],
        [
            ((0.83, 1.66, 2.23, 3.69, 4.23, 7.49, 9.57, 15.84, 19.25, 25.21), 1837.62, 1_683_082, 14.29),
            ((6.92, 10.44, 9.48, 12.95, 11.13, 10.87, 9.86, 11.52, 9.07, 7.76), 356.18, 3_494_483, 32.41),
            ((13.75, 12.58, 12.73, 12.86, 13.34, 12.10, 9.38, 6.13, 4.29, 2.84), 79.35, 3_197_843, 30.54),
            ((5.83, 5.71, 6.09, 8.12, 8.52, 7.95, 10.91, 11.20, 14.41, 21.26), 1005.75, 2_764_416, 26.31),
            ((13.77, 12.82, 13.47, 9.26, 9.86, 8.09, 7.85, 9.21, 9.73, 5.94), 151.42, 2_619_020, 23.94),
            ((7.71, 6.37, 7.96, 9.34, 11.57, 14.86, 12.09, 12.44, 11.18, 6.48), 516.29, 4_020_947, 46.76),
            ((1.64, 3.52, 5.41, 6.36, 8.75, 9.71, 10.46, 16.28, 18.75, 19.12), 1340.31, 2_997_643, 27.96),
            ((17.89, 16.15, 15.43, 12.61, 10.39, 9.35, 7.58, 4.86, 3.41, 2.33), 5.08, 594_874, 4.12),
        ],
        strict=True,
    )
)
# β → the percentage of individuals on the top step.
TABLE_7 = {0.6: 8.61, 0.7: 19.07, 0.8: 35.92, 0.9: 79.83}
# By σs.
TABLE_8 = {
    2: _make_row(317.7, 1.57e-3, 3_749_726, 40.08),
    5: _make_row(318.3, 1.13e-3, 3_725_621, 39.64),
    10: _make_row(320.1, 2.31e-3, 3_704_583, 39.43),
    12: _make_row(317.8, 2.63e-3, 3_625_245, 38.74),
    15: _make_row(315.4, 1.71e-3, 3_618_106, 38.59),
}
# By α, β, λ and μ.
TABLE_10 = {
    (10, 0.5, 1.5, 0.5): _make_row(320.5, 1.85e-3, 3_764_478, 40.27),
    (10, 0.5, 1.2, 0.8): _make_row(319.2, 2.65e-3, 3_738_407, 39.79),
    (3, 0.75, 1.5, 0.5): _make_row(318.6, 3.15e-3, 3_675_478, 39.18),
    (3, 0.75, 1.2, 0.8): _make_row(317.4, 2.28e-3, 3_628_831, 38.82),
}
