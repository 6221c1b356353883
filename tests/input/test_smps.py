"""SMPS files as they are found, and as they go wrong."""

import gc
import re

import pytest
from pytest import approx
from scipy import stats

import tailbound
from input.smps_files import BLOCKS, CORE, INDEP, OPTIMUM, SCENARIOS, TIME, files
from tailbound.smps import from_files


def optimum(given, **options):
    result = tailbound.solve(from_files(given), **options)
    assert result.status == "optimal"
    return result.objective.value


def core_with(section):
    return CORE.replace("BOUNDS\n", f"{section}BOUNDS\n")


HABITS = {
    "as written": lambda content: content,
    "tabs": lambda content: re.sub(rb" +", b"\t", content),
    "lower case": bytes.lower,
    "windows": lambda content: b"\xef\xbb\xbf" + content.replace(b"\n", b"\r\n") + b"\x1a",
    "utf-16": lambda content: content.decode().encode("utf-16"),
    "not utf-8": lambda content: b"* Cr\xe9\xe9 \x85 par\n" + content.replace(b"HELD", b"H\xc9LD"),
    "no periods": lambda content: (
        content.replace(b"SECOND", b"") if b"STOCH" in content else content
    ),
    "blanks in names": lambda content: content.replace(b"HELD ", b"HE LD").replace(
        b"HELD\n", b"HE LD\n"
    ),
    "no indent": lambda content: re.sub(rb"(?m)^ +", b"", content),
    "fortran": lambda content: content.replace(b"30.0", b"3D+1"),
    "one case in each": lambda content: content.lower() if b"STOCH" in content else content,
}


@pytest.mark.parametrize("stoch", [INDEP, BLOCKS, SCENARIOS], ids=lambda text: text.split()[0])
@pytest.mark.parametrize("habit", HABITS)
def test_each_habit_gives_the_same_problem(habit, stoch):
    changed = {name: HABITS[habit](content) for name, content in files(stoch=stoch).items()}
    assert optimum(changed) == approx(OPTIMUM)


EXPLICIT = "TIME\nPERIODS EXPLICIT\n A\n B\nROWS\n ROOM A\n HELD B\n DEMAND B\n"
EXPLICIT += "COLUMNS\n X A\n S B\nENDATA\n"
MAXIMISED = CORE.replace("3.0 ", "-3.0").replace("-5.0", "5.0 ")
MEANINGS = {
    "a range on the first stage": (files(core_with("RANGES\n R ROOM 60\n")), 120 - 125),
    "a range on a random row": (
        files(core_with("RANGES\n R DEMAND 1\n").replace("3.0 ", "6.0 ")),
        174 - 121.25,
    ),
    "an equality's range": (
        files(core_with("RANGES\n R ROOM -60\n").replace("L  ROOM", "E  ROOM")),
        -5,
    ),
    "a constant": (files(core_with(" RHS COST -7\n")), OPTIMUM + 7),
    "a second right-hand side": (files(core_with(" OTHER ROOM 1\n")), OPTIMUM),
    "a fixed column": (files(CORE.replace("UP BND", "FX BND")), 240 - 125),
    "a second-stage bound": (files(CORE.replace("X         80", "S         20")), 60 - 87.5),
    "no bound": (files(CORE.replace("80.0", "1e30")), OPTIMUM),
    "maximised": (files(MAXIMISED.replace("ROWS", "OBJSENSE\n    MAX\nROWS")), -OPTIMUM),
    "maximised on one line": (
        files(MAXIMISED.replace("ROWS", "OBJSENSE MAXIMIZE\nROWS")),
        -OPTIMUM,
    ),
    "explicit periods": (files(time=EXPLICIT), OPTIMUM),
    "added": (files(stoch=INDEP.replace("DISCRETE", "DISCRETE ADD")), 150 - 225),
    "multiplied": (
        files(stoch="INDEP DISCRETE MULTIPLY\n RHS DEMAND .5 .25\n RHS DEMAND 1.5 .75\n"),
        OPTIMUM,
    ),
    "a random price": (files(stoch=INDEP + " S COST -4 .5\n S COST -8 .5\n"), 90 - 150),
    "a random first cost": (files(stoch=INDEP + " X COST 1 .5\n X COST 3 .5\n"), 60 - 125),
    "a random yield": (files(stoch="INDEP DISCRETE\n X HELD -1 .5\n X HELD -2 .5\n"), 30 - 75),
    "a random use": (files(stoch="INDEP DISCRETE\n S HELD 1 .5\n S HELD .5 .5\n"), 30 - 75),
}


@pytest.mark.parametrize("name", MEANINGS)
def test_meanings(name):
    given, expected = MEANINGS[name]
    assert optimum(given) == approx(expected)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("NORMAL\n RHS DEMAND 50 4", 10 * stats.norm.pdf(stats.norm.ppf(0.4)) - 100),
        ("UNIFORM\n RHS DEMAND 10 SECOND 30", -28),
    ],
)
def test_distributions(law, expected):
    assert optimum(files(stoch=f"INDEP {law}\n")) == approx(expected, rel=2e-3)


def test_the_risk_weight_of_a_maximised_problem():
    given, risky = MEANINGS["maximised"][0], {"risk_weight": 1, "level": 0.75}
    assert (optimum(files(), data=risky), optimum(given, data=risky)) == approx((-20, 20))


def test_probabilities_that_do_not_sum_to_one():
    result = tailbound.solve(from_files(files(stoch=INDEP.replace("0.75", "0.74"))))
    assert result.objective.value == approx(90 - 5 * (2.5 + 22.2) / 0.99)
    assert "DEMAND.probabilities sum to 0.99" in " ".join(result.warnings)


def test_paths(tmp_path):
    for name, content in files().items():
        (tmp_path / name.upper()).write_bytes(content)
    (tmp_path / "all.smps").write_text("A.COR\nA.TIM\nA.STO\n")
    result = tailbound.solve(tmp_path / "all.smps")
    assert result.labels == {"x": ["X"]} and result.constraints["first_at_most"].value == [-70]
    frontier = tailbound.sweep(str(tmp_path / "A.COR"), "risk_weight", [0, 1])
    assert [point.objective for point in frontier.points] == approx([OPTIMUM, -20])
    (tmp_path / "A.TIM").unlink()
    with pytest.raises(tailbound.InvalidInput, match=r"Cannot read .*A\.tim"):
        tailbound.read_smps(tmp_path / "A.COR")


INTEGERS = [
    CORE.replace("UP BND", "UI BND"),
    CORE.replace("COLUMNS\n", "COLUMNS\n M 'MARKER' 'INTORG'\n"),
]


@pytest.mark.parametrize("core", INTEGERS)
def test_integers_are_relaxed_only_when_asked(core):
    with pytest.raises(tailbound.InvalidInput, match=r"'X' is an integer.*relax_integers=True"):
        from_files(files(core))
    assert tailbound.solve(from_files(files(core), True)).objective.value == approx(OPTIMUM)


MISTAKES = [
    (files(CORE.replace("-5.0", "-5,0")), "a.cor", 11, "expected a number, not '-5,0'"),
    (files(CORE.replace("S         DEMAND", "S         DEMANT")), "a.cor", 12, "mean 'DEMAND'"),
    (files(CORE.replace("S         DEMAND", "S         HELD  ")), "a.cor", 12, "repeats"),
    (files(CORE.replace("S         DEMAND", "S         ROOM  ")), "a.cor", 12, "first-stage row"),
    (files(CORE.replace("BOUNDS", "BONDS")), "a.cor", 15, "mean 'BOUNDS'"),
    (files(core_with("QUADOBJ\n X X 1\n")), "a.cor", 15, "quadratic"),
    (files(CORE.replace("ENDATA\n", " LO BND X 90\nENDATA\n")), "a.cor", 17, "no value"),
    (files(CORE.replace("\nENDATA\n", "")), "a.cor", 16, "cut short"),
    (files(time=TIME.replace("ENDATA", " S DEMAND THIRD\nENDATA")), "a.tim", 5, "two stages"),
    (files(stoch=INDEP.replace("0.75", "75")), "a.sto", 4, "between 0 and 1"),
    (files(stoch=INDEP.replace("DEMAND", "ROOM  ")), "a.sto", 3, "first-stage row"),
    (files(stoch=INDEP.replace("RHS", "Y  ")), "a.sto", 3, "no column 'Y'"),
    (files(stoch=INDEP.replace("DISCRETE", "GAMMA")), "a.sto", 2, "GAMMA is not supported"),
    (files(stoch=INDEP + BLOCKS), "a.sto", 7, "already has a distribution, from line 3"),
    (files(stoch="INDEP DISCRETE\n UP BND S 5 SECOND 1\n"), "a.sto", 3, "random bounds"),
    (files(stoch=SCENARIOS.replace("AGAIN     HIGH", "AGAIN     HIGG")), "a.sto", 8, "parent"),
]


@pytest.mark.parametrize(("given", "name", "line", "words"), MISTAKES, ids=[m[3] for m in MISTAKES])
def test_a_mistake_has_its_file_and_line(given, name, line, words):
    with pytest.raises(tailbound.InvalidInput, match=re.escape(words)) as caught:
        from_files(given)
    assert str(caught.value).startswith(f"{name}: Line {line}: ")


@pytest.mark.parametrize("enabled", [True, False])
def test_reading_leaves_the_collector_as_it_was(enabled, request):
    request.addfinalizer(gc.enable)
    (gc.enable if enabled else gc.disable)()
    from_files(files())
    assert gc.isenabled() == enabled
    with pytest.raises(tailbound.InvalidInput):
        from_files(MISTAKES[0][0])
    assert gc.isenabled() == enabled
