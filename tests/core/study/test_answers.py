"""Results in all their forms: values, residuals, outputs, and what a function returns."""

import numpy as np
import pandas as pd
import pytest

from aega_core import Optimizer
from aega_core.study.answers import NOT_FINITE, Answers, apply_formulas, parse_results, read_answer
from aega_core.study.outputs import columns_to_rows, decode_outputs, encode_outputs, rows_to_columns
from aega_core.study.settings import Settings

SPACE = {"a": (1, 6), "b": (1, 6)}
NAN = float("nan")
FORMULAS = {"value": "2 * area", "constraints": {"stiff": "f1 >= 80"}}


def create_settings(**options):
    return Settings.from_arguments(SPACE, direction="minimize", budget=50, seed=1, **options)


def create_study(**options):
    return Optimizer(SPACE, direction="minimize", budget=50, seed=1, **options)


def tell_results(described, returned, count=None):
    """Read an answer, and take it the way of a remote study: checked again, then through the formulas."""
    read = read_answer(described, returned, count)
    again = parse_results(described, count or 1, read.told, read.constraints, read.reasons, read.outputs)
    return apply_formulas(described, np.full((count or 1, 2), 2.0), again)


@pytest.mark.parametrize(
    ("options", "returned", "value", "constraints"),
    [
        ({}, 3, 3, []),
        ({}, np.float32(3), 3, []),
        ({}, np.array([[3.0]]), 3, []),
        ({}, [3], 3, []),
        ({}, (3, []), 3, []),
        ({}, (3, None), 3, []),
        ({}, {"value": 3, "note": "fine"}, 3, []),
        ({}, (3, {"mass": 1}), 3, []),
        ({}, pd.Series({"mass": 1, "value": 3}), 3, []),
        ({"constraints": 1}, (3, -1), 3, [-1]),
        ({"constraints": 1}, [3, [-1.0]], 3, [-1]),
        ({"constraints": 2}, {"value": 3, "constraints": [-1, 2]}, 3, [-1, 2]),
        ({"residuals": 2}, (3, 4), 25, []),
        ({"residuals": 2}, np.array([[3], [4]]), 25, []),
        ({"residuals": 2}, pd.Series({"t1": 3, "t2": 4}), 25, []),
        ({"residuals": 2}, {"residuals": [3, 4], "mass": 1}, 25, []),
        ({"residuals": 1}, 3, 9, []),
        ({"residuals": 2, "constraints": 1}, ([3, 4], [-1]), 25, [-1]),
        (FORMULAS, {"area": 4, "f1": 81}, 8, [-1]),
        (FORMULAS, pd.Series({"f1": 81, "area": 4}), 8, [-1]),
        ({"value": "2 * area", "constraints": 1}, ({"area": 4}, [-1]), 8, [-1]),
        ({"constraints": {"fits": "a + b <= 5"}}, 3, 3, [-1]),
        ({"constraints": {"stiff": "f1 >= 80"}}, {"value": 3, "f1": 81}, 3, [-1]),
        ({"value": "a * b"}, {}, 4, []),
        ({"value": "-value"}, 3, -3, []),
        ({"residuals": "curve - seen", "measurements": {"seen": [1, 1]}}, {"curve": [4, 5]}, 25, []),
    ],
)
def test_each_form_of_answer_is_read(options, returned, value, constraints):
    answers = tell_results(create_settings(**options), returned)
    assert (answers.values.tolist(), answers.constraints.tolist()) == ([value], [constraints])


@pytest.mark.parametrize(
    ("options", "returned", "reason"),
    [
        ({}, NAN, f"^{NOT_FINITE}"),
        ({}, {"value": NAN}, f"^{NOT_FINITE}"),
        ({}, None, "was None"),
        ({}, "3", "text"),
        ({}, [1, 2], "shape"),
        ({}, [[1], [2, 3]], "ValueError"),
        ({}, object(), "real numbers"),
        ({}, {"valeu": 3}, '"value" is missing'),
        ({"constraints": 1}, 3, "constraints are missing"),
        ({"constraints": 1}, (3, -1, -1), "not 3 items"),
        ({"constraints": 1}, (3, NAN), f"^{NOT_FINITE}"),
        ({"residuals": 3}, [1, 2], "2 residuals instead of 3"),
        ({"residuals": 3}, [], "0 residuals instead of 3"),
        ({"residuals": 3}, 14.0, "1 residual instead of 3"),
        ({"residuals": 3}, [1, NAN, 3], f"^{NOT_FINITE}: residual 2 of 3 is NaN"),
        ({"residuals": 3}, [NAN] * 3, f"^{NOT_FINITE}"),
        ({"residuals": 3}, [1e200] * 3, "overflow"),
        (FORMULAS, {"area": 4}, "f1"),
        (FORMULAS, {"area": 4, "f1": NAN}, f"^{NOT_FINITE}: the output f1"),
        (FORMULAS, {"status": "bad"}, "none of the outputs area, f1"),
        (FORMULAS, None, "was None"),
        (FORMULAS, NAN, f"^{NOT_FINITE}"),
        (FORMULAS, 3.0, "area|f1"),
        ({"value": "sqrt(area)"}, {"area": -1}, "sqrt"),
        ({"value": "a * b"}, None, "was None"),
    ],
)
def test_an_unusable_answer_is_a_failure_with_its_reason(options, returned, reason):
    answers = tell_results(create_settings(**options), returned)
    assert np.isnan(answers.values).all() and np.isnan(answers.constraints).all()
    assert pd.Series(answers.reasons).str.contains(reason).all(), answers.reasons


@pytest.mark.parametrize(
    ("options", "returned", "values"),
    [
        ({}, np.array([[1], [NAN]]), [1, NAN]),
        ({}, (1, 2), [1, 2]),
        ({}, [[1], None], [1, NAN]),
        ({}, pd.DataFrame({"y": [1, 2]}), [1, 2]),
        ({}, np.ones(3), [NAN, NAN]),
        ({"constraints": 1}, (np.array([1, 2]), np.array([0, NAN])), [1, NAN]),
        ({"residuals": 2}, [[3, 4], [1]], [25, NAN]),
        (FORMULAS, {"area": np.array([1, 2]), "f1": 90}, [2, 4]),
        (FORMULAS, pd.DataFrame({"f1": [90, 90], "area": [1, 2]}), [2, 4]),
        (FORMULAS, [None, {"area": 2, "f1": 90}], [NAN, 4]),
    ],
)
def test_a_vectorized_answer_fails_row_by_row(options, returned, values):
    answers = tell_results(create_settings(**options), returned, 2)
    np.testing.assert_array_equal(answers.values, values)
    assert [bool(reason) for reason in answers.get_reasons()] == np.isnan(values).tolist()


def test_residuals_and_outputs_reach_the_history_the_optimum_and_the_checkpoint(tmp_path):
    fit = create_study(residuals=3)
    ids = fit.ask(4).ids
    outputs = [{"mass": 2, "curve": [1, 2]}, {"mass": 5}, None, {"curve": np.arange(3), "ok": True}]
    fit.tell(ids[:3], [[1, 2, 2], [1, NAN, 0], [1, 2]], outputs=outputs[:3])
    fit.save(tmp_path / "fit.npz")
    fit = Optimizer.load(tmp_path / "fit.npz")
    fit.tell(ids[3], [3, 0, 4], outputs=outputs[3:])
    history = fit.history()
    np.testing.assert_array_equal(history.values, [9, NAN, NAN, 25])
    np.testing.assert_array_equal(history.residuals, [[1, 2, 2], [NAN] * 3, [NAN] * 3, [3, 0, 4]])
    np.testing.assert_equal(columns_to_rows(history.outputs, 4), [row or {} for row in outputs])
    assert sorted(history.reasons) == [1, 2]
    assert fit.optima()[0].outputs == {"mass": 2, "curve": [1, 2]}


def test_formulas_make_the_value_and_constraints_of_told_and_added_outputs():
    beam = create_study(**FORMULAS)
    ids = beam.ask(3).ids
    beam.tell(
        ids, [{"area": 1, "f1": 70}, {"area": 3, "f1": 80}, {"area": 0, "f1": 90}], reasons=[None, "", "x"]
    )
    beam.add([[1, 1]], outputs=[{"area": 5, "f1": 95}])
    np.testing.assert_array_equal(beam.history().values, [2, 6, NAN, 10])
    best = beam.optima()[0]
    assert (best.value, best.constraints, best.at_limit) == (6, {"stiff": 0}, ["stiff"])


def test_one_point_needs_no_list_around_its_result():
    optimizer = create_study()
    first, second, third = optimizer.ask(3).ids
    optimizer.tell(first, {"value": 3, "curve": [1, 2, 3]})
    optimizer.tell(second, 4, outputs={"mass": 2, "curve": [1, 2]})
    optimizer.tell(third, None, reasons="no mesh")
    history = optimizer.history()
    np.testing.assert_equal(
        columns_to_rows(history.outputs, 3), [{"curve": [1, 2, 3]}, {"mass": 2, "curve": [1, 2]}, {}]
    )
    assert (history.values[:2].tolist(), history.reasons) == ([3, 4], {2: "no mesh"})


def test_a_frame_is_matched_by_name():
    limited = create_study(constraints=2)
    names = limited.settings.constraint_names
    limited.add(
        pd.DataFrame({"b": [2.0], "a": [3.0]}),
        pd.Series([0.0]),
        pd.DataFrame({names[1]: [-2], names[0]: [-1]}),
    )
    assert (limited.history().x.tolist(), limited.history().constraints.tolist()) == ([[3, 2]], [[-1, -2]])


def test_results_whose_labels_are_in_another_order_are_not_paired_by_position():
    plain, x = create_study(), pd.DataFrame({"a": [1.0, 2.0], "b": [2.0, 2.0]}, index=[5, 7])
    values = pd.Series([20.0, 10.0], index=[7, 5])
    with pytest.raises(ValueError, match=r"values\.loc\[x\.index\]"):
        plain.add(x, values)
    plain.add(x, values.loc[x.index])
    assert plain.history().values.tolist() == [10, 20]


@pytest.mark.parametrize(
    ("options", "call", "cause"),
    [
        ({"residuals": 3}, lambda s: s.add([[1, 1], [2, 2]], [1.0, 2.0]), r"shape \(2, 3\)"),
        ({"residuals": 3}, lambda s: s.tell([0, 1], np.ones((3, 2))), r"shape \(2, 3\)"),
        (FORMULAS, lambda s: s.add([[1, 1]], [2.0], [[-1]]), "need area, f1"),
        (FORMULAS, lambda s: s.add([[1, 1]], [{"area": 1}]), "need f1"),
        ({}, lambda s: s.tell([0, 1]), "values"),
        ({}, lambda s: s.add([[1, 1]]), "values"),
        ({}, lambda s: s.tell([0, 1], [1, 2], outputs=[{}]), "outputs"),
        ({}, lambda s: s.tell([0, 1], [1, 2], outputs={"mass": [1, 2, 3]}), "mass"),
        ({}, lambda s: s.tell([0, 1], [{"value": 1}]), "2 entries"),
    ],
)
def test_a_wrong_shape_changes_nothing(options, call, cause):
    optimizer = create_study(**options)
    optimizer.ask(2)
    with pytest.raises(ValueError, match=cause):
        call(optimizer)
    assert (optimizer.pending, len(optimizer.history().x)) == (2, 2)


def test_outputs_of_any_mix_survive_packing_and_joining():
    rows = [{"a\n☹": 1.5, "b": np.array([])}, {}, {"b": 2.0, "c": np.array([1, NAN])}, {"a\n☹": -np.inf}]
    np.testing.assert_equal(columns_to_rows(decode_outputs(encode_outputs(rows_to_columns(rows))), 4), rows)
    joined = Answers.concatenate([parse_results(create_settings(), 1, [1.0], outputs=[row]) for row in rows])
    np.testing.assert_equal(
        columns_to_rows(joined.select_rows([3, 2, 0]).outputs, 3), [rows[3], rows[2], rows[0]]
    )


def test_the_stored_form_of_outputs_does_not_change():
    stored = b'[["m", 1, false], ["v", 1, true]]\n' + bytes.fromhex(
        "000000000000f03f01000000000000000000000000000040"
    )
    assert encode_outputs(rows_to_columns([{"m": 1, "v": [2]}])) == stored


def test_the_history_frame_has_the_derived_names():
    study = Optimizer({"x": (0, 9)}, direction="minimize", budget=9, derived={"power": "x * current"})
    study.add([[2], [3]], [{"value": 1, "current": 5}, {"value": 2, "current": 7}])
    assert study.history().to_pandas()["power"].tolist() == [10, 21]
