import importlib

import pytest

from paper_problems import PAPERS
from paper_problems.output.paper_files import published
from paper_problems.report.scoreboard import lines_of
from paper_problems.report.tables import grids
from paper_problems.report.verdicts import Printed

KNOWN = {"tolerance": 0.01, "cause": "known", "deviation": [0.01, 0.02]}


@pytest.mark.parametrize(
    ("check", "computed", "verdict"),
    [
        ({"tolerance": 0.01}, 2.01, "reproduced"),
        ({"tolerance": 0.01}, 2.03, "failed"),
        (KNOWN, 2.03, "differs"),
        (KNOWN, 2.05, "failed"),
        (KNOWN, 1.97, "failed"),
        (KNOWN, float("nan"), "failed"),
        (KNOWN | {"deviation": {"c": [0.01, 0.02]}}, 2.03, "differs"),
        (KNOWN | {"deviation": {"other": [0.01, 0.02]}}, 2.03, "failed"),
        ({"tolerance": 0.05, "reason": "mesh"}, 2.0, "consistent"),
        ({"absolute": 0.1, "reason": "fit"}, 2.11, "failed"),
        ({"tolerance": 0.01}, None, "not-run"),
    ],
)
def test_verdict(check, computed, verdict):
    printed = Printed({"t": {"columns": ["c"], "rows": {"r": [2.0]}, "checks": [check]}}, "t")
    (entry,) = printed.judge({} if computed is None else {("r", "c"): computed})
    assert entry["verdict"] == verdict


def test_a_count_may_be_off_by_all_of_its_absolute_tolerance():
    check = {"absolute": 3, "reason": "multigrid"}
    for count in range(4, 60):
        printed = Printed({"t": {"columns": ["c"], "rows": {"r": [count]}, "checks": [check]}}, "t")
        found = [printed.judge({("r", "c"): count + off})[0]["verdict"] for off in (-4, -3, 3, 4)]
        assert found == ["failed", "consistent", "consistent", "failed"]


@pytest.mark.parametrize("paper", PAPERS)
def test_every_printed_value_has_a_study_and_a_justified_check(paper):
    tables = published(paper)
    studies = importlib.import_module(f"paper_problems.{paper}.studies").STUDIES
    assert set(tables) == set(studies)
    for name in studies:
        printed = Printed(tables, name)
        for entry in printed.judge(printed.values):
            assert entry["tolerance"] <= 0.01 or entry["reason"]
        for factor in (1e-3, 1e3):  # no check accepts just any number
            wrong = {cell: factor * value for cell, value in printed.values.items()}
            assert all(entry["verdict"] == "failed" for entry in printed.judge(wrong))


def test_the_scoreboard_keeps_readings_apart_and_counts_each_value_once():
    as_printed, inferred = {"verdict": "reproduced"}, {"verdict": "reproduced", "reading": "a"}
    studies = {
        "table-1": {"title": "", "entries": [as_printed, inferred, inferred, {"verdict": None}]},
        "errata": {"title": "", "entries": [inferred, {"verdict": "failed", "reading": "a"}]},
    }
    total, _ = lines_of("hou2014", studies)
    assert total.counts == {("reproduced", False): 1, ("reproduced", True): 2, ("failed", False): 1}


def test_the_scoreboard_counts_unexplained_differences_apart():
    printed = Printed(published("langer2023"), "figure-6")
    entries = printed.judge({("adaptive", "cells"): 540}) + [{"verdict": "differs"}]
    total, _ = lines_of("langer2023", {"figure-6": {"title": "", "entries": entries}})
    assert (total.counts["differs", True], total.counts["differs", False]) == (1, 1)


def test_a_wide_table_is_split_with_the_printed_columns_first():
    printed = Printed(published("hou2014"), "table-1")
    extra = {("n=16", f"extra {number}"): 1.0 for number in range(11)}
    entries = printed.judge(printed.values | extra)
    first, *others = parts = grids(entries)
    assert list(first.columns) == ["L2", "max", "L2 order", "max order"]
    assert [len(grid.columns) for grid in others] == [6, 5]
    assert all(list(grid.rows) == ["n=16"] for grid in others)
    shown = {(row, column) for grid in parts for row in grid.rows for column in grid.columns}
    assert shown >= {(entry["row"], entry["column"]) for entry in entries}


@pytest.mark.serial
def test_a_printed_value_without_a_check_is_not_passed():
    printed = Printed({"t": {"columns": ["c"], "rows": {"r": [2.0]}, "checks": []}}, "t")
    with pytest.raises(LookupError, match="no check covers"):
        printed.judge({("r", "c"): 2.0})
