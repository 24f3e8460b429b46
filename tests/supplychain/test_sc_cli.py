"""The command line, as a user types it."""

import io
import json
import os
import shlex
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import openpyxl
import pytest

from cvxcert.cli import main

LINKS = "Ship from;Ship to;Capacity;Carrier\nA;R;8,5;007\nB;R;12;Acme, Inc.\nC;R;1;\n"
FILES = "links.csv demand.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(LINKS)
    Path("demand.csv").write_text("node,demand\nR,10\n")
    Path("history.csv").write_text("date,R\n2031-01-01,9\n2031-01-02,14\n")

    def command(line):
        status = main(shlex.split(line))
        out, err = capsys.readouterr()
        return status, json.loads(out, parse_constant=pytest.fail) if "--json" in line else out, err

    return command


@pytest.mark.parametrize(
    ("arguments", "value"),
    [
        ("--metric lost-demand --fail 1", 0.5),
        ("--metric utilization --fail 1", 10 / 9.5),
        ("--metric utilization --fail 3", "inf"),
        ("--fail-nodes 2 --among A --among C", 0),
        ("--fail 1 --fail-nodes 1 --at-most", 9),
        ("--fail 1 --history history.csv", 4.5),
        ("--history history.csv --expand 4", 2.5),
    ],
)
def test_certify(run, arguments, value):
    status, answer, _ = run(f"certify {FILES} {arguments} --json")
    assert status == 0
    assert [answer["bound"], answer["attained"]] == pytest.approx([value, value], abs=1e-6)
    assert {"scenario", "solution", "gap", "status", "holds", "method", "seconds", "certificate"} <= set(
        answer
    )


@pytest.mark.parametrize(("threshold", "status"), [(0.5, 0), (0.4, 1)])
def test_the_threshold_sets_the_exit_status(run, threshold, status):
    assert run(f"certify {FILES} --fail 1 --threshold {threshold}")[0] == status


def test_the_answer_is_on_standard_output_and_progress_on_standard_error(run):
    _, out, err = run(f"certify {FILES} --fail 1")
    assert out.startswith("At worst, 0.5 of 10 units")
    assert "3 links" in err
    assert not run(f"certify {FILES} --fail 1 --quiet")[2]


class FullDisk(io.RawIOBase):
    is_full = True

    def writable(self):
        return True

    def write(self, content):
        if self.is_full:
            raise OSError(28, "No space left on device")
        return len(content)


@pytest.fixture(params=["full", "closed", "missing"])
def broken_stream(request):
    disk = FullDisk()
    stream = io.TextIOWrapper(io.BufferedWriter(disk))  # which fails only once it is flushed
    if request.param == "closed":
        stream.close()
    yield None if request.param == "missing" else stream
    disk.is_full = False


@pytest.mark.parametrize(
    "line", [f"certify {FILES} --fail 1 --threshold {t}" for t in (0, 1)] + ["--version"]
)
def test_an_answer_that_cannot_be_written_is_no_verdict(run, broken_stream, line):
    with redirect_stdout(broken_stream):
        status, _, err = run(line)
    assert status == 3
    assert "cannot write to standard output" in err and "Traceback" not in err


@pytest.mark.parametrize(
    ("options", "status"), [("--threshold 1", 0), ("--threshold 0", 1), ("--among A", 2)]
)
def test_progress_that_cannot_be_written_changes_no_status(run, broken_stream, options, status):
    with redirect_stderr(broken_stream):
        found, out, _ = run(f"certify {FILES} --fail 1 {options}")
    assert (found, out.startswith("The threshold")) == (status, status < 2)


def test_the_status_survives_a_closed_pipe_and_the_flush_at_exit():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        done = subprocess.run([sys.executable, "-m", "cvxcert", "--help"], stdout=pipe, stderr=pipe)
    assert done.returncode == 3


def test_a_name_that_the_terminal_cannot_encode_is_escaped(run):
    Path("links.csv").write_text("from,to,capacity\n\u0141odz,R,12\n", encoding="utf-8")
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding="ascii")) as terminal:
        assert run(f"certify {FILES} --fail 1")[0] == 0
    assert b"\\u0141odz -> R" in terminal.buffer.getvalue()


@pytest.mark.parametrize("command", ["certify --threshold 0.5", "violations --threshold 0", "augment"])
def test_a_spent_work_limit_leaves_the_question_undecided(run, command):
    assert run(f"{command} {FILES} --fail 1 --work-limit 0")[0] == 3


def test_violations(run):
    status, answer, _ = run(f"violations {FILES} --fail 2 --at-most --threshold 0.1 --minimal --json")
    assert (status, [row["failures"] for row in answer["violations"]]) == (1, [["B -> R"]])
    assert run(f"violations {FILES} --fail 2 --threshold 0.1 --json")[1]["count"] == 2
    assert run(f"violations {FILES} --fail 2 --threshold 9")[0] == 0


def test_the_augmented_file_keeps_its_columns_and_certifies(run):
    status, answer, _ = run(f"augment {FILES} --fail 1 --limit 0.25 --output more.csv --json")
    assert (status, answer["cost"]) == (0, pytest.approx(0.5))
    assert Path("more.csv").read_text() == LINKS.replace("8,5", "8,75").replace(";1;", ";1,25;")
    assert run("certify more.csv demand.csv --metric utilization --fail 1 --threshold 1")[0] == 0


def test_no_file_is_written_without_a_plan(run):
    status, answer, _ = run(f"augment {FILES} --fail 3 --output more.csv --json")
    assert (status, answer["status"], Path("more.csv").exists()) == (1, "infeasible", False)


def test_a_picture(run):
    pytest.importorskip("matplotlib")
    assert run(f"certify {FILES} --fail 1 --plot worst.png")[0] == 0
    assert Path("worst.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_certificate_verifies(run, method):
    assert run(f"certify {FILES} --fail 1 --method {method} --certificate proof")[0] == 0
    status, answer, _ = run("verify proof --json")
    assert (status, answer["valid"], answer["bound"]) == (0, True, pytest.approx(0.5, abs=1e-6))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("certify link.csv demand.csv --fail 1", "no such file. Did you mean 'links.csv'"),
        ("certify demand.csv links.csv --fail 1", "demand.csv: no column is headed 'source'"),
        ("certify links.csv --fail 1", "needs its own file"),
        (f"certify {FILES} --fail 4", "only 3 links"),
        (f"certify {FILES} --fail 1,1", "1 echelon"),
        (f"certify {FILES} --fail one", "not a whole number"),
        (f"certify {FILES} --fail 1 --threshold nan", "not a number"),
        (f"certify {FILES} --fail 1 --solver abacus", "not installed"),
        (f"certify {FILES} --fail 1 --column sorce=A", "Did you mean 'source'"),
        (f"certify {FILES} --history history.csv --certificate history.csv", "is an input"),
        (f"augment {FILES} --fail 1 --output ./links.csv", "is an input"),
        (f"augment {FILES} --fail 1 --output missing/links.csv", "no folder"),
        (f"violations {FILES} --fail 1 --threshold 0 --minimal", "--at-most"),
        ("verify nothing", "cannot be read"),
        ("demo --save .", "already there"),
    ],
)
def test_bad_input(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err
    assert Path("links.csv").read_text() == LINKS


def test_demo_saves_files_that_give_its_answer(run):
    status, answer, _ = run("demo --save example --json")
    assert (status, answer["bound"]) == (0, pytest.approx(40 - 15))  # Paris keeps only its smallest link
    again = run("certify example/links.csv example/demand.csv --fail 2 --json")[1]
    assert again["bound"] == pytest.approx(answer["bound"])


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "cvxcert", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "certify" in done.stdout
    assert not any(name in done.stderr for name in ("cvxpy", "numpy", "pandas"))


@pytest.mark.parametrize("command", ["certify", "augment", "violations --threshold 0"])
def test_a_planner_reads_no_solver_words_and_learns_of_unused_columns(run, command):
    _, out, err = run(f"{command} {FILES} --fail 1")
    assert not any(word in out + err for word in ("attained", "bound inf", "method"))
    assert "if any 1 link fails" in out
    assert "not used: 'Carrier'" in out


def test_the_report_is_a_workbook_in_which_names_stay_text(run):
    Path("links.csv").write_text("from,to,capacity\n=A1,7,6\nB,7,3\n")
    Path("demand.csv").write_text("node,demand\n7,8\n")
    assert run(f"certify {FILES} --fail 1 --report out.xlsx")[0] == 0
    book = openpyxl.load_workbook("out.xlsx")
    assert book["verdict"]["A2"].value.startswith("At worst, 5 of 8")
    assert [cell.value for cell in book["shortages"][2]] == ["7", 8, 3, 5, 5]
    assert (book["failures"]["B2"].value, book["failures"]["B2"].data_type) == ("=A1", "s")


@pytest.mark.parametrize(
    ("header", "cells", "option", "truth"),
    [
        ("failure probability", ("0,1", "0,2", "0,5"), "", 0.2),
        ("P(fail)", ("1", "1", "1"), "--failure-probability 0.3", 0.3),
        ("prob", ("10 %", "20%", "50%"), "", 0.2),
        ("Failure probability (%)", ("10", "20", "0,5"), "", 0.2),
    ],
)
def test_probability(run, header, cells, option, truth):
    rows = zip(LINKS.splitlines(), (header, *cells), strict=True)  # demand is lost just if B's link is down
    Path("links.csv").write_text("".join(f"{row};{cell}\n" for row, cell in rows))
    status, answer, _ = run(f"probability {FILES} --threshold 0 {option} --json")
    assert (status, answer["status"]) == (0, "exact")
    assert [answer["lower"], answer["upper"]] == pytest.approx([truth, truth], rel=1e-3)
    assert (header in " ".join(answer["notes"])) == bool(option)


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [("prob", "5", "at most 1"), ("prob", "", "empty"), ("prob (%)", "101", "at most 1")],
)
def test_a_doubtful_probability_is_refused(run, header, cell, message):
    Path("links.csv").write_text(f"from,to,capacity,{header}\nA,R,10,{cell}\n")
    status, _, err = run(f"probability {FILES} --threshold 0")
    assert status == 2
    assert message in err


def test_closed_and_protected_links_are_never_down(run):
    Path("links.csv").write_text("from,to,capacity,active,can fail\nA,R,6,1,no\nB,R,6,1,\nC,R,6,0,\n")
    out = run(f"probability {FILES} --threshold 0 --failure-probability 0.25")[1]
    assert "the probability of lost demand above 0 is 0.25." in out
    assert ["0.25", "4", "B", "->", "R"] in [line.split() for line in out.splitlines()]


def test_costs_and_the_nodes_new_limits(run):
    assert run(f"certify {FILES} --fail 1 --metric cost --shortage-cost 4 --json")[1][
        "bound"
    ] == pytest.approx(2)
    Path("demand.csv").write_text("node,demand,throughput\nR,10,7\n")
    assert "--output-demand" in run(f"augment {FILES} --node-cost 2 --output a.csv")[2]
    assert run(f"augment {FILES} --node-cost 2 --output a.csv --output-demand b.csv --json")[1]["cost"] == 6
    assert Path("b.csv").read_text() == "node,demand,throughput\nR,10,10\n"
