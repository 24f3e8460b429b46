"""Tables whose meaning is easy to miss: each is read as it is meant, pointed out, or refused."""

import json
import re
import shlex
import zipfile
from io import StringIO
from pathlib import Path

import openpyxl
import pytest

import cvxcert as cc
from cvxcert import supplychain as sc
from cvxcert.cli import main

SHOP = "node,demand\nShop,40"
MILL = "source,target,capacity\nMill,Shop,50"
TWO_WAY = "source,target,capacity,bidirectional\nMill,Hub,50,yes\nShop,Hub,50,yes\nShop,Kiosk,50,yes"
ORDERS = "order,customer,quantity\n1,Shop,10\n2,Shop,15"
PRODUCTS = "source,target,product,capacity\nPlantA,Shop,rice,50\nPlantB,Shop,oil,50"


def with_column(header, first, second):
    return f"source,target,capacity,{header}\nMill,Shop,50,{first}\nMill2,Shop,50,{second}"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(links, demand, options, name="certify"):
        """The answer, or the refusal. Without `demand`, `links` is a workbook."""
        files = [str(links)] if demand is None else ["links.csv", "demand.csv"]
        for file, text in zip(files, [] if demand is None else [links, demand], strict=False):
            Path(file).write_text(text, encoding="utf-8")
        status = main([name, *files, *shlex.split(options), "--json"])
        out, err = capsys.readouterr()
        return err if status == 2 else json.loads(out)

    return command


@pytest.mark.parametrize(
    ("links", "demand", "options", "value", "note"),
    [
        (
            PRODUCTS,
            "node,product,demand\nShop,rice,40",
            "--fail 1 --ignore product:oil",
            40,
            "as asked: 'product:oil'",
        ),
        (PRODUCTS, "node,Ware,demand\nShop,RICE,40", "--fail 1 --column product=Ware --ignore oil", 40, ""),
        (
            PRODUCTS,
            "node,product,demand\nShop,rice,40",
            "--fail 1 --column product=",
            0,
            "not used: 'product'",
        ),
        (PRODUCTS, "node,product,demand\nShop,\uff32ice.,40", "--fail 0 --ignore oil", 0, ""),
        (MILL, "node,SKU,demand\nShop,rice,30\nShop,oil,30", "--fail 0", 10, "supply every product: Mill"),
        (with_column("cost", "$1.50", "$2"), SHOP, "--fail 1 --metric cost", 80, ""),
        (PRODUCTS, SHOP, "--fail 1 --ignore links:product", 0, "not used: 'product'"),
        (
            with_column("status", "open", "closed"),
            SHOP,
            "--fail 1",
            40,
            "Closed, and left out: Mill2 -> Shop",
        ),
        (with_column("Is Active", "TRUE", "FALSE"), SHOP, "--fail 1", 40, ""),
        (with_column("closed", "", "x"), SHOP, "--fail 1", 40, ""),
        (
            with_column("status,active", "leased,1", "owned,0"),
            SHOP,
            "--fail 1 --ignore links:status",
            40,
            "not used: 'status'",
        ),
        (
            with_column("status", "leased", "owned"),
            SHOP,
            "--fail 1 --column status=",
            0,
            "not used: 'status'",
        ),
        (with_column("cost,unit cost", "n/a,1", "?,2"), SHOP, "--fail 1", 0, "not used: 'cost', 'unit cost'"),
        (with_column("State", "ON", "QC"), SHOP, "--fail 1", 0, "not used: 'State'"),
        (with_column("State", "open", "closed"), SHOP, "--fail 1", 40, ""),
        (MILL, "node,demand,origin\nShop,40,ERP", "--fail 0", 0, "not used: 'origin'"),
        (TWO_WAY, "node,demand,supply\nKiosk,40,\nMill,,unlimited", "--fail 0", 0, ""),
        (TWO_WAY.replace("bidirectional", "one way"), "node,demand\nHub,60", "--fail 1", 10, ""),
        (
            f"{TWO_WAY}\nHub,Mill,50,yes",
            "node,demand\nKiosk,40\nMill,-40",
            "--fail 0",
            0,
            "needs only one row",
        ),
        (
            "source,target,Daily Capacity (t)\nMill,Shop,50",
            "node,Weekly demand (kg)\nShop,4000",
            "--fail 0 --ignore 'units:Weekly demand (kg)'",
            3950,
            "Passed over, as asked",
        ),
        (
            f"{MILL}\nMill,Shop,50",
            SHOP,
            "--fail 1",
            0,
            "rows 2, 3 (Mill to Shop) have the same ends and capacity",
        ),
        (
            "source,target,capacity\nFrame,Plant,100\nWheel,Plant,100\nPlant,Shop,100",
            SHOP,
            "--fail-nodes 1 --among Frame --among Wheel",
            0,
            "All inflows count as one product",
        ),
        (MILL, ORDERS, "--fail 1 --sum-repeats", 25, "not used: 'order'"),
        (MILL, "node,demand,throughput\nShop,9,12\nShop,9,12", "--fail 0 --sum-repeats", 6, ""),
        ("from_node   to_node   capacity\n1    2    50 \n", "node,demand\n2,5", "--fail 0", 0, ""),
    ],
)
def test_read_as_meant(run, links, demand, options, value, note):
    answer = run(links, demand, options)
    assert answer["bound"] == pytest.approx(value, abs=1e-6)
    assert note in " ".join(answer["notes"])


@pytest.mark.parametrize(
    ("links", "demand", "options", "cause"),
    [
        (TWO_WAY, "node,demand\nKiosk,40", "", "no node supplies.*'supply' column"),
        (TWO_WAY + "?", "node,demand\nKiosk,40", "", "row 4, column 'bidirectional'"),
        (MILL, ORDERS, "", "given twice.*--sum-repeats"),
        (MILL, "node,demand,throughput\nShop,9,12\nShop,9,5", "--sum-repeats", "another throughput"),
        (
            with_column("status", "open", "seasonal"),
            SHOP,
            "",
            "row 3.*neither open nor closed.*--column status=",
        ),
        (with_column("active", "x", ""), SHOP, "", "may mean closed"),
        (MILL, "node,demand,origin\nShop,4,Mill\nShop,4,ERP", "", "row 3.*unknown node 'ERP'"),
        (PRODUCTS, "node,product,demand\nShop,rice,4\nShop,,4", "", "row 3.*which product"),
        (
            "/chain,,,,\n/@id,/@id/#agg,/@label,/arc/@from,/arc/@to\n1,1,x y,A,B",
            SHOP,
            "",
            "headers are '/@id'",
        ),
        ("from to capacity mode\nMill Shop 5 rail\nMill Shop 7", SHOP, "", "row 3: the row has fewer cells"),
        ("source,target,capacity\n,,t/day\nMill,Shop,50", SHOP, "", "row 2.*a row of units"),
        (MILL, "node,demand\n-,[kg]\nShop,40", "", "row 2.*a row of units"),
        pytest.param(
            f"{MILL}\nMill,{'x' * 140_000},5", SHOP, "", "row 3: a cell is too long", id="long cell"
        ),
        (with_column("cost", "1", ""), SHOP, "--metric cost", "row 3, column 'cost': the cell is empty"),
        (with_column("cost", "$1", "2 €"), SHOP, "--metric cost", "is not a number"),
        (with_column("cost", "1", "1").replace("\n", "\n,,-,EUR\n", 1), SHOP, "", "a row of units"),
        (MILL, SHOP, "--shortage-cost 5", "needs --metric cost"),
        (MILL, SHOP, "--column shipping_cost=toll", "there is no column 'toll'"),
    ],
)
def test_refused_with_the_cause(run, links, demand, options, cause):
    assert re.search(cause, run(links, demand, f"--fail 0 {options}"))


@pytest.mark.parametrize(
    ("demand", "options", "cause"),
    [
        ("node,demand,supply\nShop,40,\nA,,30\nB,,30", "", "the supply limits are the cause"),
        ("node,demand,throughput\nShop,40,35", "", "the throughput limits are the cause"),
        ("node,demand\nShop,140", "--limit 5", "what may be added to the links"),
        ("node,demand,supply\nShop,40,\nA,,0", "", "cut off from every supplier"),
    ],
)
def test_an_impossible_plan_names_the_limit(run, demand, options, cause):
    answer = run(
        "source,target,capacity\nA,Shop,100\nB,Shop,100", demand, f"--fail-nodes 1 {options}", "augment"
    )
    assert answer["status"] == "infeasible"
    assert cause in answer["verdict"]


def hull(history):
    network = sc.Network.from_frames({"from": "Mill", "to": ["A", "B"], "capacity": 50}, {"A": 30, "B": 30})
    return sc.lost_demand(network).demand_hull(StringIO(history))


@pytest.mark.parametrize(
    ("history", "place"),
    [
        ("node,Postcode,Jan,Feb,Mar\nA,75001,30,40,35\nB,13001,20,25,30", "'Postcode'"),
        ("node,Postinumero,tammi,helmi\nA,75001,30,40\nB,13001,20,25", "'Postinumero'"),
        ("node,Gebiet,1,2,3\nA,750,30,40,35\nB,330,20,25,30", "'Gebiet'"),
        ("Monat;A;B\nJan;30;20\nFeb;40;25\nSumme;70;45", "row 4"),
        ("Kuu;A;B\ntammi;30;20\nhelmi;40;25\nYhteensä;70;45", "row 4"),
        ("月,A,B\n1月,30,20\n2月,40,25\n総計,70,45", "row 4"),
        ("Month,A,B\nJan,30,20\nFeb,40,25\nMar,35,30\n,105,75", "row 5"),
        ("A,B\n30,20\n40,25\n35,30\n105,75", "row 5"),
        ("Month,A,B\nAll,70.1,45\nJan,30,20\nFeb,40,25", "row 2"),
        ("Month,A,B\nJan,3,2\nFeb,4,2\nMar,3,3\nQ1,10,7\nApr,5,5", "row 5"),
        ("node,Jan,Feb,Mar,FY2024\nA,30,40,35,105\nB,20,25,30,75", "'FY2024'"),
        ("node,Jan,Feb,Mar,YTD\nA,30,40,35,105\nB,20,25,30,75", "'YTD'"),
        ("node,1,2,3,2024\nA,30,40,35,105\nB,20,25,30,75", "'2024'"),
        ("week,node,demand\n1,A,3\n1,B,2\n2,A,4\n2,B,9\nalles,A,7\nalles,B,11", "row 6"),
    ],
)
def test_what_is_no_period_is_refused(history, place):
    with pytest.raises(sc.InputError, match=place):
        hull(history)


@pytest.mark.parametrize(
    ("history", "note"),
    [
        ("Month,A,B\nJan,10,20\nFeb,20,5\nMar,30,25", "'Mar' was read as a period, but is the sum"),
        ("case,A,B\nlow,10,10\nbase,20,20\nhigh,30,30", "'high' was read as a period"),
        ("A,B\n10,20\n20,10\n30,30", "number 3 was read as a period"),
        ("node,Oct,Nov,Black Friday\nA,10,12,45\nB,10,9,50", "unlike the rest: 'Black Friday'"),
        ("day,A,B,weather\n1,1,1,dry\n2,2,1,wet\n3,500,400,dry", "not used: 'weather'"),
    ],
)
def test_a_period_that_may_be_real_is_kept_and_pointed_out(history, note):
    periods = hull(history)
    assert len(periods.points) == 3
    assert note in " ".join(periods.notes)


DIAMOND = [
    ["source", "target", "capacity"],
    *([*ends, 50] for ends in (("Mill", "A"), ("Mill", "B"), ("A", "Shop"), ("B", "Shop"))),
]


def book(sheets, *replacements, merged=(), hidden=()):
    """A workbook, with some of its XML replaced by what other programs write."""
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in ({"links": DIAMOND} | sheets).items():
        sheet = made.create_sheet(title)
        sheet.sheet_state = "veryHidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    for title, area in merged:
        made[title].merge_cells(area)
    made.save("draft.xlsx")
    with zipfile.ZipFile("draft.xlsx") as draft, zipfile.ZipFile("book.xlsx", "w") as final:
        for name in draft.namelist():
            content = draft.read(name).decode()
            for old, new in replacements:
                content = re.sub(old, new, content)
            final.writestr(name, content)
    return "book.xlsx"


def stored(value, kind="n"):
    return r'(<c r="\w+")>(<f>.*?</f>)<v ?(/>|></v>)', rf'\1 t="{kind}">\2{value}'


CALCULATED = ('fullCalcOnLoad="1"', "")


@pytest.mark.parametrize(
    ("replacements", "value"),
    [
        ([stored("<v>0</v>")], None),
        ([stored("", "str")], None),
        ([stored("", "str"), CALCULATED], None),
        ([stored("<v>10</v>")], 30),
        ([stored("<v>0</v>"), CALCULATED], 40),
        ([stored("<v></v>", "str"), CALCULATED], 0),
    ],
)
def test_a_formula_counts_only_if_it_was_calculated(run, replacements, value):
    demand = [["node", "demand", "supply"], ["Shop", 40], ["Mill", None, "=5*2"]]
    answer = run(book({"demand": demand}, *replacements), None, "--fail 1")
    if value is None:
        assert "row 3, column 'supply': the formula =5*2 was never calculated" in answer
    else:
        assert answer["bound"] == pytest.approx(value, abs=1e-6)


def test_an_uncalculated_demand_or_status_is_refused(run):
    demand = [["node", "demand"], ["Shop", "=40*2"], ["A", 1]]
    assert "never calculated" in run(book({"demand": demand}, stored("<v>0</v>")), None, "--fail 1")
    links = [["from", "to", "capacity", "status"], ["Mill", "Shop", 9, '=IF(1,"closed")']]
    assert "never calculated" in run(
        book({"links": links, "demand": [["node", "demand"], ["Shop", 1]]}), None, ""
    )


def test_a_merged_number_is_refused_and_a_merged_word_holds_for_each_row(run):
    links = [
        ["Lanes"],
        ["from", "to", "capacity", "status"],
        ["M1", "Shop", 5, "closed"],
        ["M2", None, 6],
        ["M3", None, 7],
    ]
    areas = [("links", "A1:D1"), ("links", "B3:B5"), ("links", "D3:D4")]
    demand = [["node", "demand", "supply"], ["Shop", 40], ["M1", None, 10], ["M2"]]
    sheets = {"links": links, "demand": demand}
    assert run(book(sheets, merged=areas), None, "--fail 0")["bound"] == pytest.approx(33)
    assert "C3:C4 are merged" in run(book(sheets, merged=[*areas, ("demand", "C3:C4")]), None, "--fail 0")


def test_a_hidden_sheet_gives_way_to_a_visible_one(run):
    sheets = {"demand": [["node", "demand"], ["Shop", 1]], "Demand 2027": [["node", "demand"], ["Shop", 90]]}
    answer = run(book(sheets, hidden=["demand"]), None, "--fail 1")
    assert answer["bound"] == pytest.approx(40)
    assert "in place of the hidden 'demand'" in " ".join(answer["notes"])
    assert "it is hidden" in " ".join(
        run(book({"demand": sheets["demand"]}, hidden=["demand"]), None, "")["notes"]
    )


def test_a_workbook_keeps_every_digit_and_every_character(tmp_path):
    network = sc.Network.from_frames(
        {"from": ["a\uffff", "a"], "to": "R", "capacity": [0.1 + 0.2, 1e-7 / 3]}, {"R": 1}
    )
    network.write(tmp_path / "book.xlsx")
    assert sc.Network.read(tmp_path / "book.xlsx").links.equals(network.links)
    long = sc.Network.from_frames(network.links.assign(note="x" * 40_000), {"R": 1})
    with pytest.raises(cc.UsageError, match="too long for a workbook"):
        long.write(tmp_path / "long.xlsx")
