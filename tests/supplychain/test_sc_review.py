"""Rankings, reviews, the worst and likeliest violations, reopened links, and what a picture shows."""

import json
import math
import shlex
from dataclasses import replace
from html.parser import HTMLParser
from itertools import combinations
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from sc_oracle import INF, Case, links_of, subsets

import cvxcert as cc
from cvxcert import supplychain as sc
from cvxcert.cli import main

EUROPE = Path(__file__).parents[2] / "benchmarks" / "instances" / "europe.xlsx"
FILES = "links.csv demand.csv"
FORMULA, MARKUP = "=1+1", "<b>x</b>"
CASE = Case(
    links_of(f"{FORMULA} P 14, {FORMULA} Q 7, B P 6, B Q 1, P R 7, P {MARKUP} 5, Q R 6, Q {MARKUP} 9"),
    {"R": 8, MARKUP: 6},
    {FORMULA: INF, "B": INF},
)
CHANCES = [0.1, 0.02, 0.05, 0.2, 0.01, 0.03, 0.04, 0.06]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    links = pd.DataFrame(CASE.links, columns=["From", "To", "Capacity"])
    more = {"Lane ID": [f"0{at}" for at in range(8)], "Failure probability": CHANCES, "Expansion cost": 2}
    links.assign(**more).to_csv("links.csv", index=False)
    pd.Series(CASE.demand, name="Demand").rename_axis("Node").to_csv("demand.csv")

    def command(line):
        status = main(shlex.split(line))
        out, err = capsys.readouterr()
        return status, json.loads(out, parse_constant=pytest.fail) if "--json" in line else out + err

    return command


def lost(failed):
    return CASE.value("lost_demand", failed)


def chance(failed):
    return math.prod(p if at in failed else 1 - p for at, p in enumerate(CHANCES))


@pytest.mark.parametrize("options", ["", "--at-most --minimal"])
def test_a_limit_gives_the_worst_violations(run, options):
    Path("links.csv").write_text("from,to,capacity\n" + "".join(f"Plant,S{i},100\n" for i in range(1, 9)))
    Path("demand.csv").write_text("node,demand\n" + "".join(f"S{i},{10 * i}\n" for i in range(1, 9)))

    def listed(threshold):
        answer = run(f"violations {FILES} --fail 1 --threshold {threshold} --limit 3 {options} --json")[1]
        return [round(row["value"], 6) for row in answer["violations"]], answer["complete"]

    assert listed(0) == ([80, 70, 60], False)
    assert listed(50) == ([80, 70, 60], True)
    assert listed(65) == ([80, 70], True)


@pytest.mark.parametrize("threshold", [0, 3])
def test_the_likeliest_violations_have_no_needless_failure(run, threshold):
    bad = [set(failed) for failed in subsets(range(8), 4) if lost(failed) > threshold]
    minimal = sorted((chance(each) for each in bad if not any(other < each for other in bad)), reverse=True)
    rows = run(f"probability {FILES} --threshold {threshold} --json")[1]["likeliest"]
    assert [row["probability"] for row in rows] == pytest.approx(minimal[:10])


def test_an_open_probability_comes_with_an_estimate(run):
    """Sixty shops with two lanes each: one goes short if both of its lanes are down."""
    lanes = [f"{plant},S{shop},9\n" for shop in range(60) for plant in "AB"]
    Path("links.csv").write_text("from,to,capacity\n" + "".join(lanes))
    Path("demand.csv").write_text("node,demand\n" + "".join(f"S{shop},5\n" for shop in range(60)))
    line = f"probability {FILES} --threshold 0 --failure-probability 0.1 --work-limit 0.3"
    answer, truth = run(f"{line} --json")[1], 1 - 0.99**60
    assert answer["status"] == "bounded" and answer["lower"] <= truth <= answer["upper"]
    assert abs(answer["estimate"] - truth) <= 4 * answer["standard_error"] < answer["upper"] - answer["lower"]
    assert f"no guarantee, is {answer['estimate']:.3g}, with a standard error" in run(line)[1]


def test_a_link_that_is_always_down_is_no_needless_failure(run):
    Path("links.csv").write_text("from,to,capacity,prob\nA,R,9,1\nB,R,9,0.1\nC,R,1,0.9\n")
    Path("demand.csv").write_text("node,demand\nR,5\n")
    rows = run(f"probability {FILES} --threshold 0 --json")[1]["likeliest"]
    assert [row["failures"] for row in rows] == [["A -> R", "B -> R"]]


def test_the_ranking_of_links_is_that_of_brute_force(run):
    rows = run(f"rank {FILES} --fail 2 --json")[1]["ranking"]
    pairs = {failed: lost(failed) for failed in subsets(range(8), 2)}
    assert len(rows) == 8
    for row in rows:
        link = int(row["id"])
        assert (row["name"], row["exact"]) == (" -> ".join(CASE.links[link][:2]), True)
        worst = [max(value for failed, value in pairs.items() if (link in failed) == has) for has in (1, 0)]
        assert [row["alone"], row["worst_with"], row["worst_without"]] == pytest.approx(
            [lost([link]), *worst]
        )


@pytest.mark.slow
def test_the_five_worst_sites_of_a_planners_workbook(run):
    rows = run(f"rank '{EUROPE}' --nodes --json")[1]["ranking"]
    assert [row["alone"] for row in rows[:5]] == pytest.approx([256, 115, 93, 67, 61])


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_a_review_has_every_finding_in_one_page(run):
    status, answer = run(f"review {FILES} --report review.html --json")
    found = {row["question"]: row for row in answer["findings"]}
    assert status == 0 and not any(row["open"] for row in found.values())
    assert found["Normal state"]["bound"] == pytest.approx(0, abs=1e-9)
    assert found["Worst links"]["bound"] == pytest.approx(max(map(lost, CASE.link_scenarios(1))))
    assert found["Worst sites"]["bound"] == pytest.approx(max(map(lost, CASE.node_scenarios(1))))
    losses = {failed: lost(failed) for failed in subsets(range(8), 8)}
    for question, weight in [("Probability", bool), ("Expected loss", float)]:
        truth = sum(chance(failed) * weight(loss) for failed, loss in losses.items())
        assert 0.98 * truth <= found[question]["lower"] <= truth * (1 + 1e-9)
        assert 1.02 * truth >= found[question]["upper"] >= truth * (1 - 1e-9)
        assert abs(found[question]["estimate"] - truth) <= 5 * found[question]["standard_error"] + 1e-9
    for question, scenarios in (
        ("Fix for links", CASE.link_scenarios),
        ("Fix for sites", CASE.node_scenarios),
    ):
        extra = {int(row["id"]): row["extra"] for row in found[question]["added"]}
        links = [(start, end, size + extra.get(at, 0)) for at, (start, end, size) in enumerate(CASE.links)]
        grown = Case(links, CASE.demand, CASE.supply)
        assert max(grown.value("lost_demand", failed) for failed in scenarios(1)) == pytest.approx(
            0, abs=1e-6
        )
        assert (found[question]["cost"], found[question]["holds"]) == (
            pytest.approx(2 * sum(extra.values())),
            True,
        )
    page = Parsed("review.html")
    assert all(row["verdict"] in page.text for row in found.values())
    assert all(words in page.text for words in ("links.csv", "demand.csv", MARKUP, FORMULA))
    assert "not used" not in page.text
    assert not page.tags & {"b", "script", "link"}
    assert page.sources and all(source.startswith("data:image/png") for source in page.sources)


def test_a_review_as_a_workbook(run):
    assert run(f"review {FILES} --report review.xlsx --fail 0")[0] == 0
    book = openpyxl.load_workbook("review.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row if cell.value is not None]
    assert {FORMULA, MARKUP} <= {cell.value for cell in cells}
    assert {cell.data_type for cell in cells} <= {"s", "n", "b"}
    assert not any("_" in cell.value for cell in cells if cell.row == 1)
    assert any(f"What fails: {FORMULA}." in row[1] for row in book["Summary"].values)
    assert [row[0] for row in book["Worst sites, failures"].values] == ["ID", "00", "01"]
    totals = pd.read_excel("review.xlsx", "By customer")
    assert totals[["Demand", "Lost: normal state", "Lost: worst sites"]].sum().tolist() == pytest.approx(
        [14, 0, 7]
    )
    assert book["By customer"]["B2"].number_format == "#,##0"


@pytest.mark.slow
@pytest.mark.parametrize("command", ["certify --fail-nodes 1", "rank --fail 2", "augment --fail 1"])
def test_names_stay_text_in_every_file(run, command):
    pytest.importorskip("pygraphviz")
    more = "--output new.xlsx" * command.startswith("augment")
    assert run(f"{command} {FILES} --report out.xlsx --plot out.svg {more}")[0] == 0
    assert run(f"{command} {FILES} --report out.html {more.replace('xlsx', 'csv')}")[0] == 0
    for path in Path().glob("*.xlsx"):
        cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet.iter_rows() for cell in row]
        assert {cell.data_type for cell in cells if FORMULA in str(cell.value)} == {"s"}
        assert any(MARKUP in str(cell.value) for cell in cells)
    page = Parsed("out.html")
    assert "b" not in page.tags and MARKUP in page.text
    assert "b" not in Parsed("out.svg").tags
    if more:
        assert f"\n{FORMULA}" not in Path("new.csv").read_text("utf-8")
        assert FORMULA in sc.Network.read("new.csv", "demand.csv").suppliers


def test_a_review_without_time_marks_what_is_open_and_gives_no_all_clear(run):
    answer = run(f"review {FILES} --report review.html --work-limit 0 --json")[1]
    assert [row["question"] for row in answer["findings"] if not row["open"]] == ["Normal state"]
    assert "No demand is lost if any" not in (text := Parsed("review.html").text)
    assert "Worst sites (open)" in text


@pytest.mark.slow
def test_a_design_that_is_not_proved_is_no_fix(run, monkeypatch):
    design = cc.design
    monkeypatch.setattr(cc, "design", lambda *a, **k: replace(design(*a, **k), cost=INF, status="unproved"))
    status, plan = run(f"augment {FILES} --fail 1 --output new.csv --json")
    assert (status, plan["status"], plan["added"], Path("new.csv").exists()) == (3, "not_found", [], False)
    rows = run(f"review {FILES} --report review.xlsx --fail 0 --json")[1]["findings"]
    fix = next(row for row in rows if row["question"] == "Fix for sites")
    assert fix["open"] and fix["verdict"].startswith("No plan was found")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"review {FILES}", "--report"),
        (f"review {FILES} --report review.pdf", ".xlsx or .html"),
        (f"review {FILES} --report missing/review.html", "no folder"),
        (f"review {FILES} --report review.html --fail 9", "only 8 links"),
        (f"review {FILES} --report review.html --cost Price", "no column 'Price'"),
        (f"review {FILES} --report review.html --max-lost-demand -1", "0 or more"),
        (f"review {FILES} --report review.html --time-limit -1", "--time-limit"),
        (f"rank {FILES} --among P", "--nodes"),
        (f"rank {FILES} --fail 0", "1 or more"),
    ],
)
def test_bad_input(run, line, message):
    status, said = run(line)
    assert (status, message in said, Path("review.html").exists()) == (2, True, False)


@pytest.mark.parametrize("options", ["--fail-nodes 1", "--fail-nodes 1 --fail 1 --among =1+1"])
def test_a_workbook_names_the_site_that_fails(run, options):
    run(f"certify {FILES} {options} --report out.xlsx")
    assert any(
        row[0].startswith(f"What fails: {FORMULA}")
        for row in openpyxl.load_workbook("out.xlsx")["verdict"].values
    )


@pytest.mark.parametrize(
    ("header", "yes", "no"), [("Status", "open", "closed"), ("Active", "1", "0"), ("Closed", "no", "yes")]
)
def test_a_fix_reopens_a_closed_link_that_has_a_cost(run, header, yes, no):
    rows = [f"A,R,10,{yes},9", f"B,R,2,{yes},9", f"C,R,50,{no},1", f"D,R,50,{no},", f"E,R,50,{no},20"]
    Path("links.csv").write_text("\n".join([f"from,to,capacity,{header},Growth", *rows]))
    Path("demand.csv").write_text("node,demand\nR,10\n")
    answer = run(f"augment {FILES} --fail 1 --cost Growth --output new.csv --json")[1]
    assert (answer["cost"], answer["verdict"].endswith("It reopens C -> R.")) == (pytest.approx(8), True)
    assert Path("new.csv").read_text().splitlines()[3:] == [f"C,R,8,{yes},1", *rows[3:]]
    assert run("certify new.csv demand.csv --fail 1 --threshold 0")[0] == 0
    for options, cost in (("--cost Growth --keep-closed", 72), ("--cost 9", 72)):
        assert run(f"augment {FILES} --fail 1 {options} --json")[1]["cost"] == pytest.approx(cost)


def ring_road(size=60):
    ends = [(f"Junction {at}", f"Junction {(at + step) % size}") for at in range(size) for step in (1, 2)]
    links = pd.DataFrame(ends, columns=["from", "to"]).assign(capacity=15, two_way="yes")
    nodes = {"node": [f"Junction {at}" for at in range(size)], "demand": 1, "supply": [99] + [0] * (size - 1)}
    return sc.Network.from_frames(links, pd.DataFrame(nodes))


@pytest.mark.parametrize("own_axes", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("network", [ring_road, lambda: sc.Network.read(EUROPE)], ids=["map", "tiers"])
def test_a_large_picture_names_the_failure_and_no_labels_overlap(network, own_axes):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = sc.lost_demand(network())
    site = model.network.suppliers[0]
    report = model.report(cc.certify(model.problem, model.node_failures(exactly=1, among=site)))
    ax = sc.plot_network(report, pyplot.subplots()[1] if own_axes else None)
    ax.figure.canvas.draw()
    boxes = [each.get_window_extent() for each in (*ax.texts, ax.title, ax.get_legend())]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    first, second = sorted(ax.texts, key=lambda text: -text.get_fontsize())[:2]
    assert first.get_text() == f"Fails: {site}" and second.get_text().startswith(f"{site}\nfailed")
    assert len(ax.texts) < 30
    pyplot.close(ax.figure)


def test_transfers_and_shortcuts_keep_the_tiers_apart():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = sc.plot_network(sc.Network.read(EUROPE))
    tiers = {}
    for text in filter(lambda text: text.get_text(), ax.texts):
        kind = text.get_text().replace("Co-packer", "Plant").split()[0]
        tiers.setdefault(round(text.get_position()[0]), set()).add(
            kind if kind in ("Plant", "Hub", "DC") else ""
        )
    assert [tiers[x] for x in sorted(tiers)] == [{"Plant"}, {"Hub"}, {"DC"}, {""}]
    pyplot.close(ax.figure)
