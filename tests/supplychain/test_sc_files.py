"""Files as people save them, wrong files, and files that we write."""

import math
import re
from io import StringIO

import networkx as nx
import openpyxl
import pandas as pd
import pytest
from sc_oracle import CASES

import cvxcert as cc
from cvxcert import supplychain as sc

LINKS = "source,target,capacity\n007,Köln,1250.5\nKöln,NA,14.971\n007,NA,3\n"
DEMAND = "node,demand\nNA,12.125\nKöln,2\n"
ROWS = [["007", "Köln", 1250.5], ["Köln", "NA", 14.971], ["007", "NA", 3.0]]


def european(text):
    return text.replace(",", ";").replace(".", ",")


def body(text):
    return text.split("\n", 1)[1]


@pytest.fixture
def read(tmp_path):
    def from_texts(links=LINKS, demand=DEMAND, encoding="utf-8", **options):
        for name, text in (("links.csv", links), ("demand.csv", demand)):
            (tmp_path / name).write_bytes(text.encode(encoding))
        return sc.Network.read(tmp_path / "links.csv", tmp_path / "demand.csv", **options)

    return from_texts


def assert_clean(network):
    assert network.links[["source", "target", "capacity"]].to_numpy().tolist() == ROWS
    assert list(network.demand.items()) == [("NA", 12.125), ("Köln", 2.0)]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


STYLES = {
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": european,
    "tabs and decimal commas": lambda text: european(text).replace(";", "\t"),
    "thousands": lambda text: european(text).replace("1250", "1.250"),
    "spaced thousands": lambda text: european(text).replace("1250", "1\u202f250"),
    "quoted thousands": lambda text: text.replace("1250.5", '"1,250.5"'),
    "title": lambda text: f"Plan for 2031, draft; in tons\n\n{text}",
    "sep line": lambda text: f"sep=;\n{european(text)}",
    "blank rows and columns": lambda text: "".join(f",{line},,\n,,,\n\n" for line in text.splitlines()),
    "spaces": lambda text: text.replace(",", " ,\u00a0 "),
    "capitals": lambda text: text.split("\n")[0].upper() + "\n" + body(text),
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
    "all quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "decomposed accents": lambda text: text.replace("ö", "o\u0308", 1),
    "index": lambda text: "".join(f"{i or ''},{line}\n" for i, line in enumerate(text.splitlines())),
}


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_each_style_reads_as_the_clean_file_and_survives_writing(read, tmp_path, style):
    network = read(style(LINKS), style(DEMAND))
    assert_clean(network)
    network.write(tmp_path / "a.csv", tmp_path / "b.tsv")
    assert_clean(sc.Network.read(tmp_path / "a.csv", tmp_path / "b.tsv"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(read, encoding):
    assert_clean(read(encoding=encoding))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
@pytest.mark.parametrize("name", ["Zürich", "São Paulo", "Café", "É", "Škoda", "Œuvre €", "plain"])
@pytest.mark.parametrize("end", ["", "\r\n", "\r\n\x1a"])
def test_a_short_file_keeps_its_names(read, encoding, name, end):
    network = read(f"capacity,to,from\r\n5,R,{name}{end}", "node,demand\nR,1", encoding)
    assert network.suppliers == (name,)


def test_an_accent_far_down_a_file_decides_its_encoding(read):
    links = "from,to,capacity,remark\n" + f"S,R,5,{'x' * 1000}\n" * 300 + "Köln,R,5,\n"
    assert read(links, "node,demand\nR,1", "cp1252").suppliers == ("S", "Köln")


def test_another_encoding_is_refused_and_reads_by_its_name_or_from_an_open_file(read, tmp_path):
    with pytest.raises(sc.InputError, match="not text in UTF-8, UTF-16 or Windows-1252"):
        read(encoding="utf-32")
    assert_clean(sc.Network.read(tmp_path / "links.csv", tmp_path / "demand.csv", encoding="utf-32"))
    with pytest.raises(cc.UsageError, match="no known encoding"):
        sc.Network.read(tmp_path / "links.csv", tmp_path / "demand.csv", encoding="polish")
    with (
        (tmp_path / "links.csv").open(encoding="utf-32") as links,
        (tmp_path / "demand.csv").open(encoding="utf-32") as demand,
    ):
        assert_clean(sc.Network.read(links, demand))


@pytest.mark.parametrize(
    ("links", "demand"),
    [
        ("From,To,Daily Capacity", "Store,Daily demand (t)"),
        ("origin_id,destination_id,max_capacity", ",demand"),
        ("StartNode,EndNode,Capacity [t/day]", "Customer Name,Qty"),
    ],
)
def test_usual_headers(read, links, demand):
    assert_clean(read(f"{links}\n{body(LINKS)}", f"{demand}\n{body(DEMAND)}"))


def test_columns_named_outright(read):
    named = {"source": "a", "target": "B", "capacity": "to", "demand": "pull"}
    assert_clean(read(f"A,B,to\n{body(LINKS)}", f"node,pull\n{body(DEMAND)}", columns=named))
    assert (
        read("from,to\nS,NA\nS,Köln", columns={"capacity": None}).links["capacity"].tolist() == [math.inf] * 2
    )
    with pytest.raises(cc.CvxcertError, match="Did you mean 'supply'"):
        read(columns={"suply": "x"})


@pytest.mark.parametrize(("decimal", "capacity"), [(",", 1.234), (".", 1234)])
def test_the_decimal_option_settles_a_doubt(read, decimal, capacity):
    network = read('from,to,capacity\nS,R,"1,234"', "node,demand\nR,1", decimal=decimal)
    assert network.links["capacity"].tolist() == [capacity]


def test_one_workbook_with_both_tables(tmp_path):
    lanes = [["Lanes"], [], [None, "From", "To", "Capacity"], *([None, *row] for row in ROWS)]
    wanted = [["Store", "Demand"], ["NA", 12.125], ["Köln", "2"]]
    path = workbook(tmp_path / "book.xlsx", Notes=[["draft"]], Wanted=wanted, Now=lanes)
    assert_clean(sc.Network.read(path))
    assert_clean(sc.Network.read(path, path))
    workbook(path, Wanted=wanted, Now=lanes, Later=lanes[:-1])
    with pytest.raises(sc.InputError, match="'Now', 'Later' could each hold the links"):
        sc.Network.read(path)
    assert_clean(sc.Network.read(f"{path}#Now"))


@pytest.mark.parametrize(("cell", "cause"), [("=2*3", "never calculated"), ("#N/A", "not a number")])
def test_a_broken_formula_is_not_read_as_no_limit(tmp_path, cell, cause):
    nodes = [["node", "demand", "supply"], ["R", 5], ["S", 0, cell]]
    path = workbook(tmp_path / "book.xlsx", links=[["from", "to", "capacity"], ["S", "R", 9]], nodes=nodes)
    with pytest.raises(sc.InputError, match=f"sheet 'nodes', row 3, column 'supply': .*{cause}"):
        sc.Network.read(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("14.971", "ten", "links.csv, row 3, column 'capacity': 'ten' is not a number"),
        ("14.971", "nan", "row 3, column 'capacity': 'nan' is not a number"),
        ("14.971", "-1", "row 3, column 'capacity': -1 is negative"),
        ("14.971", "", "row 3, column 'capacity': the cell is empty"),
        ("14.971", "1e30", "row 3, column 'capacity': 1e30 is too large"),
        ("14.971", "1e999", "row 3, column 'capacity': 1e999 is too large"),
        ("14.971", "-", "row 3, column 'capacity': '-' is not a number"),
        ("14.971", "1,234", "row 3, column 4: the row has more cells"),
        ("14.971", '"12,5"', "row 3, column 'capacity': 12,5 and 1250.5 in row 2 have different"),
        ("1250.5", '"12,5"', "row 3, column 'capacity': 14.971 could be 14971"),
        ("1250.5", '"1,234"', "row 2, column 'capacity': 1,234 could be 1234"),
        ("1250.5", '"9', "row 2: a quotation mark is not closed"),
        ("Köln,NA", ",NA", "row 3, column 'source': the cell is empty"),
        ("007,NA", "na,NA", "row 4, column 'source': 'na' and 'NA' differ only in letter case"),
        ("capacity", "size", "no column is headed 'capacity'"),
        ("capacity", "capacity,Daily capacity", "could each be the capacity"),
        ("Köln,2", "Koln,2", "demand.csv, row 3, column 'node': unknown node 'Koln'.*Did you mean 'Köln'"),
        ("Köln,2", "Total,2", "Remove the row of totals"),
        ("Köln,2", "NA,2", "row 3, column 'node': the demand of 'NA' is given twice: also in row 2"),
        ("12.125", "-4", "row 2, column 'demand': the demand is negative"),
        ("12.125", "", "row 2, column 'demand': the cell is empty"),
        ("12.125", "inf", "row 2, column 'demand'"),
        (body(DEMAND), "", "demand.csv: there are no rows"),
        (DEMAND, "", "demand.csv: the file is empty"),
        (DEMAND, "node;demand\nNA;1,234\nKöln;50", "1,234 could be 1234"),
        (DEMAND, "node;demand\nNA;1.200\nKöln;2.500", "1.200 could be 1200"),
        (DEMAND, "node,demand,\nNA,1,234\nKöln,2,", "1,234 may be one number or two cells"),
        (DEMAND, "PK\x03\x04 cut short", "no readable .xlsx"),
    ],
)
def test_a_wrong_file_is_refused_with_its_place(read, old, new, message):
    with pytest.raises(sc.InputError, match=message):
        read(LINKS.replace(old, new), DEMAND.replace(old, new))


def test_negative_demand_is_supply(read):
    network = read("from,to,capacity\nA,R,9\nB,R,9", "node,demand\nA,-2\nB,0\nR,5")
    assert sc.lost_demand(network).problem.solve("HIGHS") == pytest.approx(3)


def described(network):
    links = sorted(map(tuple, network.links[["source", "target", "capacity"]].to_numpy().tolist()))
    return (
        links,
        network.demand.to_dict(),
        set(network.suppliers),
        sc.utilization(network).problem.solve("HIGHS"),
    )


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_round_trips(tmp_path, case):
    network = case.network()
    network.write(tmp_path / "links.csv", tmp_path / "demand.csv")
    network.write(tmp_path / "both.xlsx")
    for copy in (
        sc.Network.read(tmp_path / "links.csv", tmp_path / "demand.csv"),
        sc.Network.read(tmp_path / "both.xlsx"),
        sc.Network.from_frames(network.links, network.nodes),
        sc.Network.from_networkx(network.to_networkx()),
    ):
        assert described(copy)[:3] == described(network)[:3]
        assert described(copy)[3] == pytest.approx(case.value("utilization"))


def test_a_graph_keeps_its_unlinked_retailer_through_a_file(tmp_path):
    graph = nx.DiGraph([(0, 1, {"capacity": 4}), (1, 2)])
    graph.add_nodes_from([(2, {"demand": 5}), (3, {"demand": 2})])
    sc.Network.from_networkx(graph).write(tmp_path / "a.csv", tmp_path / "b.csv")
    network = sc.Network.read(tmp_path / "a.csv", tmp_path / "b.csv")
    assert sc.lost_demand(network).problem.solve("HIGHS") == pytest.approx(3)
    with pytest.raises(sc.InputError, match="undirected"):
        sc.Network.from_networkx(graph.to_undirected())


def test_names_stay_text_in_written_files(tmp_path):
    names = ["=1+1", "@SUM(A1)", "+x", "-x", "'=quoted", '="7"', "007", "1e5", "a,b", 'say "hi"', "#N/A"]
    links = pd.DataFrame({"from": names, "to": "R", "capacity": 1, "=note": "=cmd()", "toll": -5})
    network = sc.Network.from_frames(links, {"R": 1})
    network.write(tmp_path / "a.csv", tmp_path / "b.csv")
    network.write(tmp_path / "c.xlsx")
    raw = pd.read_csv(tmp_path / "a.csv", header=None, dtype=str, keep_default_na=False).to_numpy()
    assert {cell for cell in raw.ravel() if cell[0] in "=+-@"} == {"-5"}
    assert {c.data_type for row in openpyxl.load_workbook(tmp_path / "c.xlsx")["links"] for c in row} == {
        "s",
        "n",
    }
    assert sc.Network.read(tmp_path / "a.csv", tmp_path / "b.csv").links.equals(network.links)
    assert sc.Network.read(tmp_path / "c.xlsx").links.equals(network.links)


def test_no_input_is_overwritten_and_nothing_is_half_written(read, tmp_path):
    network = read(LINKS.replace(",", ", "))
    with pytest.raises(cc.CvxcertError, match="is an input"):
        network.write(tmp_path / "new.csv", tmp_path / "." / "demand.csv")
    with pytest.raises(cc.CvxcertError, match="no folder"):
        network.write(tmp_path / "new.csv", tmp_path / "missing" / "demand.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["demand.csv", "links.csv"]
    network.write(tmp_path / "links.csv", overwrite=True)
    assert (tmp_path / "links.csv").read_text(encoding="utf-8") == LINKS


def test_writing_over_a_workbook_loses_no_sheet(tmp_path):
    sheets = {"links": [["from", "to", "capacity"], *ROWS], "demand": [["node", "demand"], ["NA", 1]]}
    path = workbook(tmp_path / "book.xlsx", **sheets)
    with pytest.raises(cc.CvxcertError, match="would lose its sheet 'Sheet'"):
        sc.Network.read(path).write(path, overwrite=True)


def hull_points(network, history, **options):
    model = sc.lost_demand(network)
    hull = model.demand_hull(StringIO(history) if isinstance(history, str) else history, **options)
    return hull.points.tolist()


LONG = "date,node,demand\n2031-01-01,NA,5.5\n2031-01-01,Köln,1\n2031-01-02,Köln,4\n2031-01-02,NA,2\n"
WIDE = pd.DataFrame({"Köln": [1, 4], "NA": [5.5, 2]}, pd.date_range("2031-01-01", periods=2, name="day"))


@pytest.mark.parametrize(
    "history",
    [
        "NA,Köln\n5.5,1\n2,4",
        "Sales\n\nDate;köln;NA;remark\n01.02.2031;1;5,5;rain\n02.02.2031;4;2;",
        "Semana,NA,Köln\n1,5.5,1\n2,2,4",
        "Store,Jan,Feb\nKöln,1,4\nNA,5.5,2",
        LONG,
        european(LONG).replace("date;node;demand", "When;Customer;Quantity"),
        "year,week,node,demand\n1,1,NA,5.5\n1,1,Köln,1\n2,1,Köln,4\n2,1,NA,2",
        WIDE,
        WIDE.T,
        WIDE.rename_axis(columns="node").stack().to_frame("demand"),
        [[5.5, 1], [2, 4]],
    ],
    ids=lambda history: repr(history)[:30],
)
def test_histories(read, history):
    assert hull_points(read(), history) == [[5.5, 1], [2, 4]]


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ("NA,Koln\n5,1", "column 'Koln': unknown node 'Koln'. Did you mean 'Köln'"),
        ("NA\n5", "no demand for 'Köln'"),
        ("NA,Köln,NA\n5,1,2", "given twice"),
        ("NA,Köln\n5,1\n2,", "row 3, column 'Köln': the cell is empty"),
        ("NA,Köln\n5,-1", "row 2, column 'Köln': -1 is negative"),
        ("day,NA,Köln\n1,5,1\nTotal,5,1", "row 3, column 'day': 'Total' is no period"),
        ("NA,Köln\n", "no rows"),
        ("day,NA,Köln\n,-,-\n1,5,1", "row 2, column 'NA': the row has only dashes"),
        (LONG + "2031-01-02,NA,3", "row 6, column 'node': 'NA' has a demand twice for 2031-01-02"),
        (LONG + "2031-01-03,NA,3", "2031-01-03 has no row for 'Köln'"),
        ([[5, math.nan]], "row 1, column 'Köln': the cell is empty"),
    ],
)
def test_wrong_histories(read, history, message):
    with pytest.raises(sc.InputError, match=message):
        hull_points(read(), history)


def test_a_history_gives_no_demand_to_an_assumed_supplier(read):
    with pytest.raises(sc.InputError, match="demand at '007'"):
        hull_points(read(demand=DEMAND + "007,0"), [[1, 1, 1]])
