import pytest

from aega_core import Choice, Classic, Integer, Ordered, Real
from aega_core.study.settings import Options, Settings
from aega_server.files.study_file import StudyFile

CLEAN = """\
name = "beam"
direction = "minimize"
budget = 2000
command = ["echo", "{x}"]

[variables]
x = { low = -6, high = 6 }  # in °C
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return StudyFile.read(tmp_path / "study.toml")

    return read


def test_every_option_of_the_optimizer_can_be_set(read):
    described = read("""
        direction = "maximize"
        budget = 1e4
        seed = 3
        patience = 500
        peaks = 5
        constraints = 2
        noisy = true
        method = { name = "classic", population_size = 40, distance_threshold = 0.1 }
        [variables]
        rate = { low = 1e-3, high = 1, log = true }
        ribs = { low = 1, high = 9, type = "integer" }
        metal = { choices = ["steel", 2, true] }
        budget = { low = 2, high = 2 }
    """)
    space = {
        "rate": Real(1e-3, 1, log=True),
        "ribs": Integer(1, 9),
        "metal": Choice(["steel", 2, True]),
        "budget": Real(2, 2),
    }
    method = Classic(population_size=40, distance_threshold=0.1)
    options = {"seed": 3, "patience": 500, "peaks": 5, "constraints": 2, "noisy": True, "method": method}
    assert described.name == "study"
    assert described.settings == Settings.from_arguments(
        space, direction="maximize", budget=10_000, **options
    )


def test_no_setting_is_left_out_of_the_file(read):
    for key in Options.__optional_keys__:
        with pytest.raises(ValueError, match=f"{key} must be"):
            read(CLEAN.replace("budget", f"{key} = 1979-05-27\nbudget"))


def test_angles_grids_catalogues_switches_guesses_and_formulas_can_be_set(read):
    described = read("""
        direction = "minimize"
        budget = 50
        resolution = 0.01
        within = 3
        value = "Mass * t"
        [variables]
        angle = { low = 0, high = 360, periodic = true, resolution = 1 }
        t = { low = 0.1, high = 2, step = 0.1 }
        n = { low = 1, high = 1000, type = "integer", log = true }
        fin = { choices = ["Pin", "plate"] }
        ohm = { levels = [100, 120], when = { fin = ["Pin"] } }
        [constraints]
        budget = "Mass <= 3"
        [[start]]
        angle = 10
        t = 0.7
        n = 5
        fin = "plate"
    """)
    space = {
        "angle": Real(0, 360, periodic=True, resolution=1),
        "t": Real(0.1, 2, step=0.1),
        "n": Integer(1, 1000, log=True),
        "fin": Choice(["Pin", "plate"]),
        "ohm": Ordered([100, 120], when={"fin": ["Pin"]}),
    }
    options = {"resolution": 0.01, "within": 3, "value": "Mass * t", "constraints": {"budget": "Mass <= 3"}}
    start = [{"angle": 10, "t": 0.7, "n": 5, "fin": "plate"}]
    assert described.settings == Settings.from_arguments(
        space, direction="minimize", budget=50, start=start, **options
    )


@pytest.mark.parametrize(("written", "meant"), [("X", "x"), ("widt", "width"), ("widths", "width")])
def test_a_misspelt_variable_is_not_taken_for_a_json_key(read, written, meant):
    with pytest.raises(ValueError, match=f"uses {written}, .*did you mean {meant}"):
        read(
            f"direction = 'minimize'\nbudget = 5\nvalue = '{written} * mass'\noutputs.mass = 'M'\n"
            "[variables]\nx = { low = 0, high = 1 }\nwidth = { low = 0, high = 1 }"
        )


def test_a_name_that_is_like_no_output_may_be_a_json_key(read, caplog):
    read(CLEAN.replace("2000", "5\nvalue = 'strain * stress'\noutputs.stress = 'S'"))
    assert "expected in a JSON answer: strain" in caplog.text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace("budget", "Budget").replace("minimize", " MINIMIZE").replace("low", "Low"), "utf-8"),
    ],
    ids=range(8),
)
def test_files_as_people_save_them_read_like_clean_ones(read, text, encoding):
    assert read(text, encoding).settings == read(CLEAN).settings


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("budget", "budgte", "line 3: unknown key budgte: did you mean budget?"),
        ("high", "hihg", "line 7: variables.x: unknown key hihg: did you mean high?"),
        ("budget = 2000", "", "study.toml: budget is missing: set it to"),
        ("2000", '"2000"', "line 3: budget must be"),
        ("2000", "0", "line 3: budget must be a whole number of at least 1"),
        ("2000", "2,000", "line 3: 'budget = 2,000' is not valid TOML: write numbers with a decimal point"),
        ("2000", "5\nBudget = 6", "budget is given twice"),
        (
            "2000",
            "5\nnoisy = True",
            "line 4: 'noisy = True' is not valid TOML: write true and false in lower",
        ),
        ("2000", "5\nmethod = 'clasic'", 'line 4: method must be "memetic" or "classic"'),
        ("°C", "\n[method]\nname = 'classic'\npopulation = 3", "did you mean population_size?"),
        ("2000", "5\nmethod = { name = 'classic', population_size = -1 }", "line 4: method: population_size"),
        ("2000", "5\nobjective = 'm.py:f'", "command does not go with objective"),
        ("minimize", "min", 'line 2: direction must be "minimize" or "maximize"'),
        ('"minimize"', "minimize", 'put text in "quotes"'),
        ('"minimize"', "“minimize”", "use straight quotes"),
        ('["echo", "{x}"]', '"echo {x}"', "line 4: command must be a list of words"),
        ('"{x}"', "3", "line 4: command must be a list of words"),
        ('"{x}"', '"C:\\models"', "for a backslash"),
        ('"echo"', '"./absent"', "line 4: the program ./absent was not found"),
        ('"{x}"', '"{z}"', "line 4: {z} is not a variable"),
        ('command = ["echo", "{x}"]', "", "command is missing"),
        ("-6", "7", "line 7: variables.x: low (7) must not be above high (6)"),
        ("-6", "-6,5", "decimal point"),
        ("low = -6, ", "", "line 7: variables.x: low is missing"),
        ("-6", "-6, log = true", "a log variable needs low above 0"),
        ("-6", "-6, choices = [1]", "low does not go with type choice"),
        ("-6", "-6, type = 'int'", 'type must be "real", "integer", "ordered" or "choice"'),
        ("{ low = -6, high = 6 }", "[-6, 6]", "write x = { low = 0, high = 1 }"),
        ("°C", "\nseed = 1", "line 8: variables: seed is not its key: move it above [variables]"),
        ("x = { low = -6, high = 6 }", "", "variables is empty"),
        ("-6", "-6, step = 20", "line 7: variables.x: step (20) must not be wider"),
        ("-6", "-6, when = { fin = ['pin'] }", "line 7: variable x: when names fin"),
        ("-6", "-6, type = 'integer', periodic = true", "use a real with step = 1"),
        ("°C", "\n[[start]]\nx = 9", "line 8: start[0]: x = 9.0 is not a value"),
        ("°C", "\n[[start]]\nx = 1\nseed = 2", "line 10: start: seed is not its key"),
        ("2000", "5\nwithin = -1", "line 4: within must be"),
        ("2000", "5\nvalue = '2 *'", "line 4: value = '2 *'"),
        ("2000", "5\nvalue = '2 * aera'\noutputs.area = 'A'", "line 4: value uses aera"),
        ("°C", "\n[outputs]\nf1 = 'a'\n[constraints]\nstiff = 'f3 > 1'", "line 11: constraint stiff uses f3"),
        ("°C", "\n[constraints]\nfar = 'x > 7'", "far"),
        ("°C", "\n[constraints]\nvalue = '2 * x'", "line 9: constraints: value is not its key"),
        ("°C", "\n[outputs]\na = 'a'\nvalue = '2 * a'", "line 10: outputs: value is not its key"),
        ("°C", "\n[outputs]\ntimeout = 5", "line 9: outputs: timeout is not its key"),
        ("°C", "\n[outputs]\nx = 'x'", "line 9: outputs: x is also a variable"),
        ("°C", "\n[outputs]\na = '('", "line 9: outputs.a: pattern is not a regular expression"),
        ("°C", "\n[outputs]\na = { colum = 1 }", "did you mean column?"),
        ("°C", '\n[outputs]\na = "\\s+"', "put a pattern or a path in 'single quotes'"),
        ("2000", "5\nexit_statuses = [256]", "line 4: exit_statuses must be"),
        ("2000", "5\nfailure_pattern = '['", "line 4: failure_pattern: pattern is not"),
    ],
)
def test_a_mistake_gives_one_line_with_the_file_the_key_and_the_fix(read, right, wrong, message):
    with pytest.raises(ValueError, match=r"^\S*study\.toml[^\n]*$") as error:
        described = read(CLEAN.replace(right, wrong))
        described.open_simulator(described.settings)
    assert message in str(error.value)


def test_a_file_in_a_code_page_is_read(read):
    assert read(CLEAN.replace("beam", "Träger"), "cp1252").name == "Träger"


@pytest.mark.parametrize("depth", [30, 400, 5000])
@pytest.mark.parametrize(
    ("start", "opening", "middle", "closing"),
    [("start = ", "[", "1", "]"), ("scatter = ", "{ a = ", "1", " }"), ("scatter", ".a", " = 1", "")],
)
def test_deep_nesting_is_a_file_error(read, depth, start, opening, middle, closing):
    with pytest.raises(ValueError, match=r"study\.toml.*nested more than 20 levels"):
        read(f"{start}{opening * depth}{middle}{closing * depth}\n{CLEAN}")
