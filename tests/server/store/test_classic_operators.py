"""A stored classic study keeps its operators, whoever opens it."""

import json

import pytest

from aega_client import StudyExists, conversion
from aega_core import Classic
from aega_core.study.settings import Settings
from aega_server.rpc.server import open_private_client
from aega_server.store.studies import Studies
from tests.server.formats import make_stores
from tests.server.store.test_formats import extract_store

RELEASED = {"direction": "minimize", "seed": 2, **make_stores.STUDIES["classic"]}


@pytest.mark.parametrize("number", [1, 2])
def test_the_program_that_made_a_released_study_finds_it_with_the_printed_operators(tmp_path, number):
    store, listing = extract_store(number, "killed", tmp_path)
    with Studies(store) as studies, open_private_client(studies) as client:
        study = client.create_study("classic", **RELEASED)
        assert (study.evaluations, study.settings.method.operators) == (
            listing["classic"]["evaluations"],
            "printed",
        )
        with pytest.raises(StudyExists, match="operators='printed'"):
            client.create_study(
                "classic", **RELEASED | {"method": Classic(population_size=12, operators="inferred")}
            )
        assert study.revised(method=Classic()).settings.method.operators == "printed"


@pytest.mark.parametrize(
    ("method", "operators"),
    [
        ("classic", "inferred"),
        (Classic(operators="printed"), "printed"),
        (Classic(operators="stepwise"), "stepwise"),
    ],
)
def test_a_new_study_has_its_operators_after_a_restart(tmp_path, method, operators):
    for given in (method, "classic"):
        with Studies(tmp_path / "studies.db") as studies, open_private_client(studies) as client:
            study = client.create_study("s", **RELEASED | {"method": given})
            study.ask(1)
            assert study.settings.method.operators == client.study("s").settings.method.operators == operators
            assert studies.study("s").settings.method.operators == operators


def test_the_operators_travel_in_a_field_that_released_clients_and_servers_pass_over():
    message = conversion.settings_to_message(
        Settings.from_arguments(**RELEASED | {"method": Classic(operators="inferred")})
    )
    assert (message.classic_operators, "operators" in json.loads(message.method_options)) == (
        "inferred",
        False,
    )
    message.ClearField("classic_operators")
    assert conversion.settings_from_message(message).method.operators == "printed"
    assert conversion.settings_from_message(message, new=True).method.operators == "inferred"
