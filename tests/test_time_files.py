"""Logs and tables in time as people keep them, and the files that a solve in time writes."""

import csv
import datetime
import json
import signal
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
from support import ROOT, WORLD, irregular, serial, solve_file, solve_text

from meshes.parallel import on_root
from meshes.reading import parse
from paper_problems import InputError, OptimalControl
from paper_problems.cases.casefile import read_case
from paper_problems.cases.clock_times import seconds_from_first
from paper_problems.cases.point_files import PointFile
from paper_problems.cases.run import solve_case
from paper_problems.cases.tables import Table
from paper_problems.errors import Interrupted
from paper_problems.solvers.sweep import Sweep

pytestmark = pytest.mark.usefixtures("no_pictures")

CASE = """
problem = "optimal-control"
mesh = {{ shape = "interval", cells = 8 }}
[data]
duration = 90
steps = 6
neumann = 0
weight = 1e-7
{}
"""
#: Rows of t, x and a reading, which each of the logs below has.
ROWS = [[0, 0.25, 20.5], [0, 0.75, 21], [30, 0.25, 22], [90, 0.25, 23], [90, 0.75, 24.5]]
JUMP = [(0, 1), (45, 1), (45, 4), (90, 4)]
POSITIONS = "name,x\nTC2,0.75\nTC1,0.25\n"


def write(folder, files):
    on_root(WORLD, lambda: [(folder / name).write_text(files[name], "utf-8") for name in files])


def log_of(folder, text, positions=None, name="log.csv"):
    more = "" if positions is None else ', positions = "positions.csv"'
    case = CASE.format(f'sensors = {{ file = "{name}"{more} }}')
    write(folder, {"case.toml": case, "log.csv": text, "positions.csv": positions or ""})
    case = read_case(folder / "case.toml")
    rows, names = PointFile(case.data["sensors"], case, 1).log()
    return sorted(rows[~np.isnan(rows[:, -1])].tolist()), names


def long(header, times=("0", "30", "90"), line="{t},{x},{v}"):
    by_time = dict(zip((0, 30, 90), times, strict=True))
    lines = [line.format(t=by_time[t], x=x, v=v, n=1 if x < 0.5 else 2) for t, x, v in ROWS]
    return "\n".join([header, *lines])


def wide(header, times=("0", "30", "90")):
    return "{}\n{},20.5,21\n{},22,\n{},23,24.5\n".format(header, *times)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("text", "positions"),
    [
        (long("t,x,value"), None),
        (long("t,x,T"), None),
        (long("T (K),x (m),t (s)", line="{v},{x},{t}"), None),
        (long("Time,x,t"), None),
        (long("time [s],x,t (°C)"), None),
        (long("t,sensor,x,T", line="{t},TC{n},{x},{v}"), None),
        (long("t,x,value", ["23:59:30", "00:00:00", "00:01:00"]), None),
        (long("time,sensor,T", line="{t},TC{n},{v}"), POSITIONS),
        (wide("t,TC1,TC2"), POSITIONS),
        (wide("Logger 7\nDate: 2026-03-01\nTime (s),tc1 (°C),tc2 (°C)"), POSITIONS),
        (wide("t,a,b"), "x\n0.25\n0.75"),
        (wide("time,T,U"), "id,x\nT,0.25\nU,0.75"),
        (wide("t,TC1,TC2").replace(",", ";").replace(".", ","), POSITIONS),
        (
            wide("Date,Time,TC1,TC2", ["3/13/26,11:59:30 PM", "3/14/26,12:00 AM", "3/14/26,0:01"]),
            POSITIONS,
        ),
        (
            wide("Date,Time,TC1,TC2", ["31.03.2026,23:59:30", "1.4.2026,0:00", "1.4.2026,0:01"]),
            POSITIONS,
        ),
        ("no,t,TC1,TC2\n1,0,20.5,21\n2,30,22,NaN\n3,90,23,24.5", POSITIONS),
        ("time,TC1,TC2\n10:01:30,23,24.5\n10:00:30,22,-\n10:00:00,20.5,21", POSITIONS),
    ],
)
def test_logs_as_people_keep_them(folder, text, positions):
    assert log_of(folder, text, positions)[0] == ROWS


@pytest.mark.serial
def test_a_workbook_with_dates(folder):
    book = openpyxl.Workbook()
    start = datetime.datetime(2026, 3, 1, 23, 59, 45)
    book.active.append(["Timestamp", "TC1", "TC2"])
    for seconds, *readings in ([0, 20.5, 21], [30, 22, None], [90, 23, 24.5]):
        book.active.append([start + datetime.timedelta(seconds=seconds), *readings])
    book.save(folder / "log.xlsx")
    assert log_of(folder, "", POSITIONS, "log.xlsx") == (ROWS, {(0.25,): "TC1", (0.75,): "TC2"})


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["14:03", "14:05"], 120),
        (["14:03:10,5", "14:03:11"], 0.5),
        (["00:59.5", "01:02.0"], 2.5),
        (["11:59:59 a.m.", "12:00:01 PM"], 2),
        (["0:00:00", "30:00:00"], 108_000),
        (["23:00:00", "1 day, 1:00:00"], 7200),
        (["08:00", "21:00"], 46_800),
        (["2026-02-28", "2026-03-01"], 86_400),
        (["2026-03-29T01:59:00+01:00", "2026-03-29T03:00:00+02:00"], 60),
        (["12/31/2025 23:00", "1/1/2026 0:00"], 3600),
        (["3/1/26 23:00", "3/2/26 0:00"], 3600),
        (["26/03/01 23:00", "26/03/02 01:00"], 7200),
        (["31/12/25 23:00", "01/01/26 00:00"], 3600),
    ],
)
def test_clock_times_count_from_the_first(cells, seconds):
    assert seconds_from_first(list(enumerate(cells))).tolist() == [0, seconds]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("hours", "sensors", "expected"),
    [
        ([6, 12, 19, 19, 20], [0, 0, 0, 1, 1], [0, 6, 13, 13, 14]),
        ([6, 12, 20, 6, 20], [0, 0, 0, 1, 1], [0, 6, 14, 0, 14]),
        ([23, 3, 0, 3], [0, 0, 1, 1], [0, 4, 1, 4]),
    ],
)
def test_each_sensor_starts_on_its_own_day(hours, sensors, expected):
    cells = list(enumerate(f"{hour}:00" for hour in hours))
    assert (seconds_from_first(cells, np.array(sensors)) / 3600).tolist() == expected


@pytest.mark.serial
@pytest.mark.parametrize("header", ["x,value\nm,T", "# x"])
def test_what_only_looks_like_a_time_or_a_header_is_skipped(header):
    assert Table.of_text(f"{header}\n0,1\n1,3", 1).samples(1).values.tolist() == [1, 3]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("text", "positions", "message"),
    [
        (long("T,x,value"), None, "no column of times.*T is taken for the temperature"),
        (long("t (°C),x,value"), None, "no column of times"),
        (wide("t,TC1,TC2"), None, "name the file of their positions"),
        (wide("t,TC1 (°C),TC1 (mV)"), POSITIONS, "several columns for the sensor 'TC1'"),
        (wide("t,A,B"), POSITIONS, "no column for any of the sensors TC2, TC1"),
        (wide("t,A,B"), "x\n0.5", "2 columns of readings .* for 1 positions"),
        (long("t,sensor,T", line="{t},TC{n}0,{v}"), POSITIONS, "'TC10' has no position"),
        (wide("time,TC1,TC2", ["10:00", "10:30", "10:20"]), POSITIONS, "line 4: the clock goes"),
        (wide("time,TC1,TC2", ["10:00", "later", "10:20"]), POSITIONS, "line 3: 'later' is no"),
        (wide("date,TC1,TC2", ["1/2/2026", "2/2/2026", "3/2/2026"]), POSITIONS, "may come first"),
    ],
)
def test_a_log_that_is_not_clear_is_refused(folder, text, positions, message):
    with pytest.raises(InputError, match=message):
        log_of(folder, text, positions)


@pytest.mark.serial
@pytest.mark.parametrize(
    "text",
    [
        "t,value\n0,1\n90,4",
        "Time;T\n08:00:00;1,0\n08:00:45;\n08:01:30;4,0",
        "t,x,value\n0,0,0\n0,1,2\n90,0,3\n90,1,5",
        "t,x,value\n0,0,0\n1e-7,1,2\n45,0,\n90,0,3\n90.0000001,1,5",
        "t,x,value\n" + "".join(f"{t},{x},{v}\n" for t, v in JUMP for x in (0, 1)),
        "Time,T\n08:00:00,1\nTime,T\n08:01:30,4\n# end time 08:01:30",
        "t,x,value\n0,0,0\n0,1,2\n90,-0.1,2.8\n90,1.1,5.2",
    ],
)
def test_a_datum_from_a_table_with_times(folder, text):
    write(folder, {"a.csv": text})
    data = 'source = { file = "a.csv" }\ntarget = 0\ncontrol_lower = 0\ncontrol_upper = 0'
    summary = solve_text(folder, CASE.format(data + '\n[solver]\ntime_scheme = "sdirk2"'))
    assert summary["state"]["integral"] == pytest.approx(90 * 2.5) and not summary["warnings"]


@pytest.mark.serial
@pytest.mark.parametrize(("start", "count"), [("8:00 AM", 0), ("07:59", 1)])
def test_files_whose_clocks_start_at_different_moments_get_a_warning(folder, start, count):
    log = long("time,x,T", ["2026-03-01 08:00:00", "2026-03-01 08:00:30", "2026-03-01 08:01:30"])
    write(folder, {"a.csv": f"time,T\n{start},1\n08:05,2", "log.csv": log})
    data = 'source = { file = "a.csv" }\nsensors = { file = "log.csv" }'
    warnings = solve_text(folder, CASE.format(data))["warnings"]
    assert [f"a.csv at {start}, and log.csv at 2026-03-01 08" in each for each in warnings] == [
        True
    ] * count


@pytest.mark.serial
@pytest.mark.parametrize("key", ["target", "sensors"])
def test_a_stationary_case_refuses_a_table_with_times(folder, key):
    write(folder, {"a.csv": long("t,x,value")})
    text = CASE.format(f'{key} = {{ file = "a.csv" }}').replace("duration = 90\nsteps = 6\n", "")
    with pytest.raises(InputError, match=f"data.{key}.* depends on t"):
        solve_text(folder, text.replace("neumann", "dirichlet"))


def columns(path):
    header, *rows = csv.reader(path.read_text("utf-8").splitlines())
    return {name: list(cells) for name, *cells in zip(header, *rows, strict=True)}


def test_the_files_have_all_steps(folder):
    """The readings are those of y = 20 + t / 10, which the amplitude 0.1 gives."""
    write(folder, {"log.csv": "t,TC1,TC2\n0,20,20\n37,23.7,\n90,29,29", "at.csv": POSITIONS})
    data = """initial = 20
        actuators = { all = 1 }
        sensors = { file = "log.csv", positions = "at.csv" }
        [exact]
        state = "20 + t / 10 + 1"
        control = 0.1"""
    summary = solve_text(folder, CASE.format(data))
    times = np.arange(0, 91, 15)
    assert summary["times"] == times.tolist()
    assert summary["amplitudes"]["all"] == pytest.approx([0.1] * 6)
    assert summary["errors"] == pytest.approx({"state": 90**0.5, "control": 0}, abs=1e-6)
    out = folder / "out"
    series = columns(out / "series.csv")
    assert list(series) == ["t", "all", "TC1", "TC2", "state max", "state mean", "state min"]
    assert series["all"][0] == "" and np.array(series["all"][1:], float) == pytest.approx(0.1)
    assert np.array(series["TC2"], float) == pytest.approx(20 + times / 10)
    fit = columns(out / "fit.csv")
    assert fit["sensor"] == ["TC1", "TC2", "TC1", "TC1", "TC2"]
    assert np.array(fit["fitted"], float) == pytest.approx([20, 20, 23.7, 29, 29])
    listed = ElementTree.parse(out / "fields/state.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in listed] == times.tolist()
    if WORLD.size == 1:
        assert parse(out / "fields" / listed[2].get("file")).arrays["state"] == pytest.approx(23)
    WORLD.Barrier()

    # A later run goes on from the end, and leaves no table of the earlier one.
    again = 'initial = { file = "out/fields/state.pvd" }\ntarget = 29'
    assert solve_text(folder, CASE.format(again))["state"]["min"] == pytest.approx(29)
    assert not (out / "fit.csv").exists()
    replayed = solve_text(folder, CASE.format('target = { file = "out/fields/state.pvd" }'))
    assert "has several times; its last holds for all" in replayed["warnings"][0]


def test_the_figures_show_the_state_in_space_and_time_and_the_bounds():
    keywords = {"duration": 2, "steps": 4, "target": 9, "weight": 1e-3, "control_upper": "1 + t"}
    line = OptimalControl(irregular(1, 8), neumann=0, **keywords).solve().figures()
    wall = OptimalControl(irregular(2, 4), control_boundary="xmax", **keywords).solve().figures()
    if WORLD.rank > 0:
        return
    state, control = line["solution"]
    assert state.extent == (0, 1, 0, 2)
    assert state.values[[249, -1], 100] == pytest.approx([1.75, 4.5], abs=0.02)
    assert control.values[::125, 100] == pytest.approx([1.5, 2, 2.5, 3])
    largest, bound, *_ = line["series"][0].curves
    assert bound.style == "bound" and bound.y == largest.y == pytest.approx(
        np.repeat([1.5, 2, 2.5, 3], 2)
    )
    assert [panel.title for panel in wall["solution"]] == [f"State at t = {t}" for t in (1, 1.5, 2)]
    assert len({panel.limits for panel in wall["solution"]}) == 1
    assert wall["control"][0].axes == "yt" and wall["control"][0].values[0, 250] == pytest.approx(
        1.5
    )


@pytest.fixture
def handler():
    """The one that Gmsh leaves. A job in the background would start with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.SIG_DFL)
    yield signal.SIG_DFL
    signal.signal(signal.SIGINT, before)


def ctrl_c_in_sweep(monkeypatch, number):
    """On the last rank alone, since the signal does not reach all ranks at one moment."""
    original = Sweep.__call__
    calls = []

    def sweep(*arguments, **named):
        calls.append(None)
        if len(calls) == number and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments, **named)

    monkeypatch.setattr(Sweep, "__call__", sweep)


@pytest.mark.parametrize(
    ("keywords", "sweeps"),
    [
        ({}, 25),
        ({"actuators": {"left": "x < 0.25"}, "state_upper": 0.5}, 70),
        serial({"source": "-5e-6 * state^4"}, 50),
    ],
)
def test_ctrl_c_leaves_the_last_iterate(monkeypatch, handler, keywords, sweeps):
    keywords = {"target": 1, "weight": 1e-3, "control_upper": 9, **keywords}
    problem = OptimalControl(irregular(1, 8), duration=2, steps=10, **keywords)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        ctrl_c_in_sweep(patch, sweeps)
        problem.solve()
    assert signal.getsignal(signal.SIGINT) is handler
    last = caught.value.solution
    assert not last.converged and last.details()["control"]["max"] <= 9
    own = last.amplitudes or [last.control_at(step) for step in range(1, 11)]
    assert last.objective == pytest.approx(problem.objective(own))
    assert last.objective < 0.99 * problem.objective(0)


@pytest.mark.serial
def test_a_case_saves_what_ctrl_c_leaves(folder, monkeypatch, handler):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    ctrl_c_in_sweep(monkeypatch, 8)
    write(folder, {"case.toml": CASE.format("target = 1\ncontrol_upper = 0.02")})
    with pytest.raises(Interrupted, match="The last iterate is saved"):
        solve_case(read_case(folder / "case.toml"), folder / "out", resume=False)
    assert json.loads((folder / "out/summary.json").read_text())["failure"] == "interrupted"


@pytest.mark.serial
def test_the_quench_example_finds_the_flux_that_made_its_log(folder):
    summary = solve_file(ROOT / "examples/quench.toml", folder)
    assert summary["weight_rule"] == "discrepancy" and not summary["warnings"]
    # The true flux has the norm 5.69e5 and the integral −4.26e5.
    assert summary["errors"]["control"] < 0.06 * 5.69e5
    assert summary["control"]["integral"] == pytest.approx(-4.26e5, rel=0.01)


@pytest.mark.serial
def test_the_schedule_example_rides_its_cap(folder):
    """With fewer steps than the example has, to be quick."""
    text = (ROOT / "examples/schedule.toml").read_text("utf-8").replace("steps = 30", "steps = 4")
    summary = solve_text(folder, text.replace("data/", f"{ROOT}/examples/data/"))
    assert summary["state"]["max"] == pytest.approx(1163) and not summary["warnings"]
    assert [amplitudes[0] for amplitudes in summary["amplitudes"].values()] == [8e7] * 3
    assert summary["amplitudes"]["crown"][-1] < 4e7
