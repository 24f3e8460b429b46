"""Tables as planners keep them. Whatever might change the verdict is used, or refused with the ways out."""

import itertools
import json
import math
import re
import shlex
from io import StringIO
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sc_oracle import Case, links_of

import cvxcert as cc
from cvxcert import supplychain as sc
from cvxcert.cli import main

MILLS = "from,to,capacity\nNorth,Town,80\nSouth,Town,80"
DEPOTS = "from,to,capacity\nMill,East,80\nMill,West,80\nEast,Town,80\nWest,Town,80"
TOWN = "site,demand\nTown,70"
GOODS = "site,product,demand\nTown,Dry,20\nTown,Fresh,25"


def mills(header, north, south):
    return f"from,to,capacity,{header}\nNorth,Town,80,{north}\nSouth,Town,80,{south}"


def beside_town(header, north, south, town=""):
    return f"site,demand,{header}\nTown,70,{town}\nNorth,0,{north}\nSouth,0,{south}"


def saved(tables):
    """Two CSV files, or with a dict a workbook. There, a cell `value@format` is a number with that format."""
    if not isinstance(tables, dict):
        for name, text in zip(("links.csv", "demand.csv"), tables, strict=True):
            Path(name).write_text(text, encoding="utf-8")
        return ["links.csv", "demand.csv"]
    book = openpyxl.Workbook()
    for title, text in tables.items():
        sheet = book.create_sheet(title)
        for row, line in enumerate(text.split("\n"), 1):
            for column, written in enumerate(line.split(","), 1):
                value, _, form = written.partition("@")
                cell = sheet.cell(
                    row, column, float(value) if re.fullmatch(r"[\d.]+", value) else value or None
                )
                cell.number_format = form if form not in ("", "struck") else "General"
                cell.font = openpyxl.styles.Font(strike=form == "struck")
    book.save("book.xlsx")
    return ["book.xlsx"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(files, words):
        name, *options = shlex.split(words)
        status = main([name, *files, *options, "--json", "--quiet"])
        out, err = capsys.readouterr()
        return err if status == 2 else json.loads(out)

    return command


def value_of(answer):
    assert not isinstance(answer, str), answer
    return answer["bound"] if "bound" in answer else answer["upper"]


ONE, NONE, SITE = "certify --fail 1", "certify --fail 0", "certify --fail-nodes 1"
COST, RISK = "certify --fail 0 --metric cost", "probability --threshold 0"
BOOK = {"Lanes": MILLS, "Demand": TOWN}
LANE = "Lane ID,from,to,product,capacity,p_fail\nA7,Mill,Town,Dry,30,0.1\na7,Mill,Town,Fresh,30,"
WITH_ODDS = mills("failure probability", 0.1, 0.2)

# The tables, the command, the right value; and for what was once passed over, the option and value of that reading.
USED = {
    "a sheet of suppliers": (
        BOOK | {"Mills": "Plant,Supply\nNorth,45\nSouth,50"},
        ONE,
        25,
        "--ignore sheet:Mills",
        0,
    ),
    "sheets with titles": (
        {
            "Lanes": DEPOTS,
            "Demand": TOWN,
            "P": "Our mills\n\nNo,Supplier,Output\n1,mill,65",
            "D": "Depot,Active\nEast,no",
        },
        "certify --fail 0",
        5,
        "--ignore sheet:P --ignore sheet:D",
        0,
    ),
    "a sheet by product": (
        {"Lanes": MILLS, "Demand": GOODS, "Sites": "site,product,supply\nNorth,Dry,50\nSouth,Fresh,21"},
        NONE,
        4,
        "--ignore sheet:Sites",
        0,
    ),
    "a list of suppliers under any header": (
        BOOK | {"W": "No,Werk,Supply\n1,North,45\n2,South,50"},
        ONE,
        25,
        "",
        None,
    ),
    "probabilities on two sheets": (
        BOOK | {"A": "Plant,Outage probability (%)\nNorth,10", "B": "Vendor,p_fail\nSouth,0.3"},
        RISK,
        0.03,
        "",
        None,
    ),
    "a status and a limit on two sheets": (
        {"L": DEPOTS, "D": TOWN, "A": "DC,Closed\nEast,x", "B": "DC,Capacity\nWest,50\nEast,90"},
        NONE,
        20,
        "",
        None,
    ),
    "a reference of a lane": (
        (LANE.replace("Lane ID", "Lane ref."), GOODS),
        ONE,
        45,
        "--ignore 'Lane ref.'",
        25,
    ),
    "production capacity": (
        (MILLS, beside_town("Production capacity", 45, 50)),
        ONE,
        25,
        "--ignore 'Production capacity'",
        0,
    ),
    "a closed depot": ((DEPOTS, "site,demand,status\nTown,70,open\nWest,,Closed"), ONE, 70, "", None),
    "a closed supplier": (
        (MILLS, beside_town("Site active", "no", "yes")),
        ONE,
        70,
        "--column node_status=",
        0,
    ),
    "an operational status": (
        BOOK | {"S": "Site,Operational status\nSouth,Offline"},
        ONE,
        70,
        "--ignore S",
        0,
    ),
    "a closed customer": ((MILLS, beside_town("status,supply", ",", ",", "closed,9")), NONE, 70, "", None),
    "a closed site with no links": (
        (MILLS, beside_town("status", "", "") + "\nOld,0,closed"),
        ONE,
        0,
        "",
        None,
    ),
    "a site that cannot fail": (
        (DEPOTS, "site,demand,can fail\nTown,70,\nMill,0,no"),
        SITE,
        0,
        "--column node_can_fail=",
        70,
    ),
    "closed, in words": ((mills("status", "", "closed until spring"), TOWN), ONE, 70, "--column status=", 0),
    "planned": (
        (mills("status", "Active", "Planned") + "\nWest,Town,80,Temporarily closed", TOWN),
        ONE,
        70,
        "",
        None,
    ),
    "a line break": (
        {"L": "from,to,capacity\nMill,Hub,15\nHub_x000D_,Town,80", "D": TOWN},
        NONE,
        55,
        "",
        None,
    ),
    "an exported line break": (
        ("from,to,capacity\nMill,Hub_x000D_,15\nHub,Town,80", TOWN),
        NONE,
        55,
        "",
        None,
    ),
    "a depot with demand": (
        ("from,to,capacity\nNorth,Hub,80\nSouth,Hub,80\nHub,Town,80", TOWN + "\nHub,2"),
        SITE,
        72,
        "--among North --among South",
        0,
    ),
    "a lane with a row for each product": ((LANE, GOODS), ONE, 45, "--column link_id=", 25),
    "a count by echelon": (
        (LANE + "\nB1,Hub,Mill,,99,0\nB2,Hub,Mill,,99,0", GOODS),
        "certify --fail 0,1",
        45,
        "",
        None,
    ),
    "lanes beside sites": ((LANE, GOODS), "certify --fail 1 --fail-nodes 0", 45, "", None),
    "a lane's probability": ((LANE, GOODS), RISK, 0.1, "", None),
    "lanes with no ID": ((mills("Lane ID", "-", "-"), TOWN), ONE, 0, "", None),
    "a site's probability": (
        (WITH_ODDS, beside_town("failure probability", "50%", "")),
        RISK,
        (1 - 0.9 * 0.5) * 0.2,
        "--column node_failure_probability=",
        0.02,
    ),
    "only sites' probabilities": (
        BOOK | {"Sites": "site,Failure probability (%)\nNorth,10\nSouth,0.3@0%"},
        RISK,
        0.03,
        "",
        None,
    ),
    "several products": ((mills("product", '"Dry, fresh"', "Dry"), GOODS), ONE, 25, "", None),
    "products with a slash": ((mills("product", "Dry/Fresh", "Fresh & Dry"), GOODS), ONE, 0, "", None),
    "percent by format": (
        {"L": mills("Probability (%)", "0.04@0.0%", "0.5@0%"), "D": TOWN},
        RISK,
        0.02,
        "",
        None,
    ),
    "percent by header": ((mills("Failure probability (%)", 0.4, 0.5), TOWN), RISK, 2e-5, "", None),
    "a typed percent sign": (
        {"L": mills("Probability", '0.5@0.0"%"', "0.5@0%"), "D": TOWN},
        RISK,
        0.0025,
        "",
        None,
    ),
    "a pasted table": ((f"```csv\n{MILLS}\n```", f"```\n{TOWN}\n```"), ONE, 0, "", None),
    "dashes": (
        (MILLS, "site,demand,supply,throughput\nTown,70,-,-\nNorth,-,60,\u2013\nSouth,-,55,-"),
        ONE,
        15,
        "",
        None,
    ),
}


@pytest.mark.parametrize(("tables", "command", "value", "option", "before"), USED.values(), ids=USED)
def test_what_may_change_the_verdict_is_used(run, tables, command, value, option, before):
    files = saved(tables)
    assert value_of(run(files, command)) == pytest.approx(value, abs=1e-9)
    if option:
        assert value_of(run(files, f"{command} {option}")) == pytest.approx(before, abs=1e-9)


# The tables, the command, and the right value or what the refusal says.
ONCE_MISREAD = {
    "production capacity": (
        (
            "from,to,capacity\nPlantA,Shop,100\nPlantB,Shop,100",
            "Site,Demand,Production capacity\nShop,90,\nPlantA,0,60\nPlantB,0,60",
        ),
        ONE,
        30,
    ),
    "site closed": (
        (
            "from,to,capacity\nPlant,DC1,100\nPlant,DC2,100\nDC1,Shop,100\nDC2,Shop,100",
            "site,demand,throughput,status\nShop,30,,open\nDC1,,100,open\nDC2,,100,closed",
        ),
        ONE,
        30,
    ),
    "status note": (
        (
            "from,to,capacity,status\nPlantA,Shop,100,\nPlantB,Shop,100,closed until May",
            "Site,Demand\nShop,60",
        ),
        ONE,
        60,
    ),
    "dc with demand": (
        (
            "from,to,capacity\nPlant,DC1,100\nDC1,Shop,100\nPlant,DC2,100\nDC2,Shop2,100\n"
            "Plant2,DC1,100\nPlant2,DC2,100",
            "Site,demand\nShop,60\nDC1,1\nShop2,5",
        ),
        SITE,
        61,
    ),
    "lane per product": (
        (
            "Lane ID,from,to,product,capacity\nL1,Plant,Shop,Ambient,40\nL1,Plant,Shop,Chilled,35",
            "site,product,demand\nShop,Ambient,30\nShop,Chilled,30",
        ),
        ONE,
        60,
    ),
    "site prob": (
        (
            "from,to,capacity,failure probability\nPlantA,Shop,100,0.01",
            "Site,Demand,supply,failure probability\nShop,60,,\nPlantA,,100,0.2",
        ),
        RISK,
        0.208,
    ),
    "product typo supply": (
        (
            "from,to,capacity\nPlant,Shop,100\nPlant2,Shop,100",
            "site,product,demand,supply\nShop,Ambient,30,\nShop,Chilled,30,\n"
            "Plant,Ambient,,50\nPlant,Chilled,,50\nPlant2,Ambient,,50\nPlant2,Chiled,,50",
        ),
        ONE,
        "Chiled.*'Chilled'",
    ),
    "plant capacity twoway": (
        (
            "from,to,capacity,two way\nPlantA,Shop,100,no\nPlantB,Shop,100,no\n"
            "PlantC,Shop,100,no\nPlantA,PlantB,50,yes",
            "site,type,demand,capacity\nShop,customer,90,\nPlantA,plant,,60\nPlantB,plant,,60\nPlantC,plant,,60",
        ),
        NONE,
        "PlantA.*'supply'",
    ),
    "two products in cell": (
        (
            'from,to,product,capacity\nPlant,Shop,"Ambient, Chilled",100\nPlant2,Shop,Ambient,20',
            "site,product,demand\nShop,Ambient,30\nShop,Chilled,30",
        ),
        NONE,
        0,
    ),
    "currency clash": (
        (
            "from,to,capacity,Shipping cost (USD)\nPlantA,Shop,100,9",
            "Site,Demand,Shortage cost (k EUR)\nShop,60,0.3",
        ),
        COST,
        "USD.*k EUR",
    ),
    "cost per km": (
        (
            "from,to,capacity (t),Distance (km),Freight rate (EUR/t/km)\nPlantA,Shop,100,500,0.1",
            "Site,Demand (t)\nShop,60",
        ),
        COST,
        "km.*by distance",
    ),
    "prob pct": (
        (
            "from,to,capacity,Failure probability (%)\nPlantA,Shop,100,0.5\nPlantB,Shop,30,0.2",
            "Site,Demand\nShop,60",
        ),
        RISK,
        0.005,
    ),
    "status planned": (
        (
            "from,to,capacity,status\nPlantA,Shop,100,Active\nPlantB,Shop,100,Planned\n"
            "PlantC,Shop,100,Temporarily closed",
            "Site,Demand\nShop,60",
        ),
        ONE,
        60,
    ),
    "cap dash": (
        (
            "from,to,capacity\nPlantA,Shop,100\nPlantB,Shop,100",
            "Site,Demand,Supply\nShop,60,-\nPlantA,-,50\nPlantB,-,50",
        ),
        ONE,
        10,
    ),
    "three sheets": (
        {
            "Lanes": "from,to,capacity\nA,Shop,100\nB,Shop,100",
            "Demand": "site,demand\nShop,90",
            "Suppliers": "site,supply\nA,60\nB,60",
        },
        ONE,
        30,
    ),
    "carriage return": (
        {
            "links": "source,target,capacity\nMill,Depot,10\nDepot_x000D_,Shop,100",
            "demand": "node,demand\nShop,50",
        },
        NONE,
        40,
    ),
    "percent cells": (
        {
            "links": "from,to,capacity,Failure probability (%)\nA,Shop,100,0.02@0.0%",
            "demand": "node,demand\nShop,60",
        },
        RISK,
        0.02,
    ),
}


@pytest.mark.parametrize(("tables", "command", "right"), ONCE_MISREAD.values(), ids=ONCE_MISREAD)
def test_tables_that_were_once_misread(run, tables, command, right):
    answer = run(saved(tables), command)
    assert re.search(right, answer) if isinstance(right, str) else value_of(answer) == pytest.approx(right)


TWO_WAY = "from,to,capacity,two way\nNorth,Town,80,no\nSouth,Town,80,no\nWest,Town,80,no\nNorth,South,9,yes"
PRICED = "site,demand,{}\nTown,70,3"

# The tables, the command, what the refusal says, and the value once its options have passed that over.
REFUSED = {
    "a sheet with no role": (
        BOOK | {"Limits": "Works,Tons\nNorth,45"},
        ONE,
        "sheet 'Limits'.*supply=HEADER",
        0,
    ),
    "a list of closures": (BOOK | {"Closures": "site,why\nNorth,fire"}, ONE, "names 'North'", 0),
    "a list of lanes": (
        {"L": mills("Lane ID", "A", "B"), "D": TOWN, "Out": "Lane ID\nB"},
        ONE,
        "names 'B'",
        0,
    ),
    "a status by lane": (
        {"L": mills("Lane ID", "A", "B"), "D": beside_town("x", "", ""), "Out": "Lane ID,Status\nB,closed"},
        ONE,
        "names 'B'",
        0,
    ),
    "suppliers spelt otherwise": (
        BOOK | {"S": "site,supply\nNörth,45\nSouth.,50"},
        ONE,
        "no column names a node",
        0,
    ),
    "suppliers under other names": (BOOK | {"S": "Plant,Supply\nMill no. 1,45"}, ONE, "headed like", 0),
    "lanes by their ends": (
        BOOK | {"Out": "What,Why\nSouth \u2192 Town,flood"},
        ONE,
        "names 'South . Town'",
        0,
    ),
    "a row of units among the sites": (
        BOOK | {"S": "site,supply\n,t/day\nNorth,45"},
        ONE,
        "row of units",
        None,
    ),
    "units beside dashes": (BOOK | {"S": "site,supply,p_fail\n,-,%\nNorth,45,"}, ONE, "row of units", None),
    "a plan of production": (BOOK | {"Plan": "week,site,quantity\n1,North,5"}, ONE, "sheet 'Plan'", 0),
    "a matrix of limits": (BOOK | {"Limits": "week,Town\nNorth,5\nSouth,5"}, ONE, "sheet 'Limits'", 0),
    "a table beside the lanes": ((mills("Works,Tons", "South,45", "North,50"), TOWN), ONE, "'Works'", 0),
    "a supply on the lanes": ((mills("Plant supply", 45, 50), TOWN), ONE, "'Plant supply'", 0),
    "a bare limit": ((DEPOTS, "site,demand,Max per day\nTown,70,\nEast,,5"), ONE, "throughput=", 0),
    "a compound": ((DEPOTS, "site,demand,Lagerkapazität\nTown,70,\nEast,,5"), ONE, "throughput=", 0),
    "further demand": ((MILLS, "site,demand,Additional demand\nTown,70,30"), ONE, "Additional demand", 0),
    "an availability": ((MILLS, beside_town("Availability", 45, 50)), ONE, "supply=Availability", 0),
    "a closure within a remark": ((mills("Notes", "", "bridge closed in May"), TOWN), ONE, "status=Notes", 0),
    "a site's remark": (
        (MILLS, beside_town("Comment", "plant is mothballed", "")),
        ONE,
        "node_status=Comment",
        0,
    ),
    "a misspelt supplier with nothing": (
        (MILLS, "site,demand,supply\nTown,70,\nSuoth,0,0"),
        ONE,
        "mean 'South'",
        0,
    ),
    "a flag for the way back": ((mills("Reverse allowed", "yes", "no"), TOWN), ONE, "two_way=Reverse", 0),
    "a handling cost": (
        (mills("Freight", 2, 2), beside_town("Handling cost", 1, 1)),
        COST,
        "Handling cost",
        140,
    ),
    "more lanes": (BOOK | {"Asia": MILLS}, ONE, "second table of links", 0),
    "more demand": (BOOK | {"Export": "site,demand,supply\nTown,30,"}, ONE, "second table of demand", 0),
    "a rival capacity": ((mills("Winter capacity", 9, 9), TOWN), ONE, "capacity=Winter capacity", 0),
    "a rival demand": ((MILLS, beside_town("Peak demand", "", "", 99)), ONE, "demand=Peak demand", 0),
    "a depot's limit": (
        (DEPOTS, TOWN.replace("d\n", "d,Storage capacity\n") + "\nEast,0,5 t"),
        NONE,
        "throughput=",
        0,
    ),
    "what only suppliers fill": (
        (MILLS, "site,demand,Tons\nTown,70,\nNorth,,45"),
        ONE,
        "only suppliers.*supply=Tons",
        0,
    ),
    "a plant that is fed": (
        (DEPOTS, TOWN.replace("d\n", "d,Output\n") + "\nEast,0,5"),
        NONE,
        "supply=.*throughput=",
        0,
    ),
    "a table beside the demand": ((MILLS, "site,demand,Supplier\nTown,70,North"), ONE, "origin=Supplier", 0),
    "an unknown status": ((mills("status", "", "under review"), TOWN), ONE, "'under review'.*Write", 0),
    "a site's unknown status": ((MILLS, beside_town("status", "strike", "open")), ONE, "'strike'", 0),
    "two statuses": (
        (MILLS, beside_town("status", "open", "") + "\nNorth,0,closed"),
        ONE,
        "another row closes",
        None,
    ),
    "a second status": (
        (mills("Contract status", "signed", "expired"), TOWN),
        ONE,
        "status=Contract status",
        0,
    ),
    "a remark": ((mills("Remark", "", "Closed since June"), TOWN), ONE, "status=Remark", 0),
    "a header that is a state": ((mills("Offline", "no", "yes"), TOWN), ONE, "status=Offline", 0),
    "a cell that is a state": ((mills("Phase", "live", "planned"), TOWN), ONE, "status=Phase", 0),
    "a bare limit of a lane": ((mills("Limit", 9, 9), TOWN), ONE, "capacity=Limit", 0),
    "a sheet of orders": (BOOK | {"Orders": "site,quantity,status\nTown,30,open"}, ONE, "'quantity'", 0),
    "a column for each product": ((mills("Dry,Fresh", "x,x", "x,"), GOODS), ONE, "column 'Fresh'", 0),
    "a cost for 100": ((mills("Freight (EUR/100 kg)", 2, 2), TOWN), COST, "several units", 140),
    "a date of closing": ((MILLS, beside_town("Closed from", "2031-05-01", "")), ONE, "Closed from", 0),
    "struck through": ({"L": MILLS.replace("South", "South@struck"), "D": TOWN}, ONE, "row 3.*struck", 0),
    "a misspelt closed site": (
        (MILLS, "site,demand,status\nTown,70,\nSuoth,0,closed"),
        ONE,
        "mean 'South'",
        0,
    ),
    "a misspelt supply": (
        (MILLS, "site,product,demand,supply\nTown,Fresh,25,\nNorth,Fresh,,50\nSouth,Frseh,,50"),
        ONE,
        "row 4: nobody demands 'Frseh'. Did you mean 'Fresh'",
        25,
    ),
    "a misspelt product": ((mills("product", "Dry; Frozen", "Fresh"), GOODS), NONE, "'Frozen'", 0),
    "products on the links alone": ((mills("product", "Dry", "Fresh"), TOWN), ONE, "the product", 0),
    "products under another header": ((mills("Regime", "Dry", "Fresh"), GOODS), ONE, "product=Regime", 0),
    "plants that a two-way link joins": (
        (TWO_WAY, beside_town("capacity", 40, 40) + "\nWest,0,40"),
        NONE,
        "'North'",
        30,
    ),
    "a respelt depot": (
        ("from,to,capacity\nMill,DC Köln,9\nDC-Koln,Town,80", TOWN),
        NONE,
        "'DC-Koln' and 'DC Köln'",
        0,
    ),
    "a loose ID": ((mills("ID", 1, 1), TOWN), ONE, "link_id=ID", 0),
    "periods": (
        (MILLS.replace("capacity", "Daily capacity"), "site,Weekly demand\nTown,90"),
        ONE,
        "differ",
        10,
    ),
    "a column of units": ((mills("Unit", "t", "kg"), TOWN), ONE, "differ", 0),
    "units by format": ({"L": MILLS.replace("80", '80@0 "kg"'), "D": TOWN + '@0 "t"'}, ONE, "differ", 0),
    "currencies": ((mills("Freight (GBP)", 2, 2), PRICED.format("Penalty (EUR)")), COST, "GBP.*EUR", 140),
    "thousands": ((mills("Freight (€)", 2, 2), PRICED.format("Penalty (k€)")), COST, "differ", 140),
    "currencies in cells": (
        (mills("Freight", "$2", "$2"), PRICED.format("Penalty") + " €"),
        COST,
        "differ",
        140,
    ),
    "currencies by format": ({"L": mills("Freight", "2@[$£-809]0", "2@0 €"), "D": TOWN}, COST, "differ", 140),
    "a cost by another measure": (
        (mills("Cost (EUR/kg)", 2, 2), "site,demand (t)\nTown,70"),
        COST,
        "differ",
        140,
    ),
    "a cost by distance": ((mills("km,Freight rate (EUR/t/km)", "300,2", "400,2"), TOWN), COST, "km", 140),
    "a second cost": ((mills("Freight,Toll", "2,1", "2,1"), TOWN), COST, "shipping_cost=Toll", 140),
    "a site's risk": (
        (WITH_ODDS, beside_town("Outage rate", "", "", 0.5)),
        RISK,
        "probability=Outage rate",
        0.02,
    ),
    "two probabilities for a lane": ((LANE + "0.2", GOODS), RISK, "has this ID", None),
    "a subheading": (BOOK | {"S": "Site,Supply\nNorth,90\nClosed sites\nSouth,90"}, ONE, "'Closed sites'", 0),
    "a title": (BOOK | {"S": "Planned plants\nSite,Supply\nSouth,90"}, ONE, "only a heading", 0),
    "a sheet's name": (BOOK | {"Mothballed": "Site,Supply\nSouth,90"}, ONE, "only a heading", 0),
    "a subheading of lanes": (
        ("Lane ID,from,to,capacity\nA,North,Town,80\nNot yet open,,,\nB,South,Town,80", TOWN),
        ONE,
        "'Not yet open'",
        0,
    ),
    "a sheet of remarks": (BOOK | {"Notes": "South is shut down until May"}, ONE, "names 'South'", 0),
    "limits in a history": (
        BOOK | {"Plan": "Month,Site,Quantity,Capacity\n1,Town,70,\n1,North,,45"},
        ONE,
        "Plan",
        25,
    ),
    "a plan within a remark": ((mills("Notes", "", "planned for 2033"), TOWN), ONE, "status=Notes", 0),
    "a lane that is never up": ((mills("Availability", "99%", "0%"), TOWN), ONE, "'Availability'", 0),
    "a limit of anything": (
        (DEPOTS, "site,demand,Dock limit\nTown,70,90\nEast,,5"),
        ONE,
        "throughput=Dock",
        0,
    ),
    "a most of anything": ((mills("Max load", 9, 9), TOWN), ONE, "capacity=Max load", 0),
    "what only depots fill": ((DEPOTS, "site,demand,Docks\nTown,70,\nEast,,5"), ONE, "throughput=Docks", 0),
    "what only depots fill, beside a supply": (
        {"L": DEPOTS, "D": TOWN, "S": "Site,Supply,Pallets\nMill,90,\nEast,,5"},
        ONE,
        "throughput=Pallets",
        0,
    ),
    "numbers among words": ((MILLS, beside_town("Tons", 45, "tbd", "n/a")), ONE, "supply=Tons", 0),
    "a word that only starts like 'extra'": (
        (MILLS, beside_town("Extraction", 45, 50)),
        ONE,
        "supply=Extr",
        0,
    ),
    "a backlog": ((MILLS, "site,demand,Backlog\nTown,70,30"), ONE, "demand=Backlog", 0),
    "orders": ((MILLS, "site,demand,Open orders\nTown,70,30"), ONE, "demand=Open orders", 0),
    "a dash for a supplier": ((MILLS, beside_town("supply", "-", 50)), ONE, "no supply, or no limit", None),
}


@pytest.mark.parametrize(("tables", "command", "cause", "passed_over"), REFUSED.values(), ids=REFUSED)
def test_what_is_not_understood_is_refused_with_the_option_that_passes_it_over(
    run, tables, command, cause, passed_over
):
    files = saved(tables)
    refusal = run(files, command)
    assert isinstance(refusal, str) and re.search(cause, refusal), refusal
    if passed_over is not None:
        options = re.findall(r"(--ignore .*(?= or ignore)|--column \w+=(?=\.$))", refusal, re.MULTILINE)
        assert value_of(run(files, f"{command} {' '.join(options)}")) == pytest.approx(passed_over, abs=1e-9)


def test_the_sites_columns_are_passed_over_by_their_headers(run):
    nodes = beside_town("Output,Status,Can fail,Protected,p_fail", "5,closed,no,x,0.5", "5,,no,x,0.5", ",,,,")
    files = saved((WITH_ODDS, nodes))
    ignored = "--ignore Output --ignore Status --ignore 'Can fail' --ignore Protected --ignore p_fail"
    assert value_of(run(files, NONE)) == pytest.approx(65)
    assert value_of(run(files, f"{NONE} {ignored}")) == pytest.approx(0)
    assert value_of(run(files, f"certify --fail-nodes 2 {ignored}")) == pytest.approx(70)
    assert value_of(run(files, f"{RISK} {ignored}")) == pytest.approx(0.02)


def test_a_refused_column_or_sheet_can_be_given_its_role(run):
    files = saved(BOOK | {"Limits": "Works,Tons\nNorth,45\nSouth,50"})
    assert value_of(run(files, f"{ONE} --column supply=Tons")) == pytest.approx(25)
    files = saved((mills("Offline", "no", "yes"), TOWN))
    assert value_of(run(files, f"{ONE} --column status=Offline")) == pytest.approx(70)
    files = saved((mills("Winter capacity", 9, 8), TOWN))
    assert value_of(run(files, f"{ONE} --column 'capacity=Winter capacity'")) == pytest.approx(62)


def test_plain_columns_and_sheets_are_harmless(run):
    extra = "Carrier,Distance (km),Max speed,Lead time,Origin country,Capacity cost,Extra capacity,Status date,Freight"
    cells = "Acme,410,80,2,PL,7,30,2031-05-01,2"
    extra += ",Mode,Route,Valid from,Open orders,Operating days,Incoterm,CO2 (kg/t),Closest port,Weight limit,Notes"
    cells += ",road,north,2030-01-01,4,Mon-Fri,DAP,1.5,Gdynia,24,call ahead"
    sheets = {
        "Lanes": mills(extra, cells, cells),
        "Demand": beside_town(
            "State,Latitude,Type,Credit limit,Manager", "OK,1,mill,,A", "ON,2,mill,,B", "TX,3,shop,9,C"
        ),
        "Read me": "Made in 2031\nby the planning office",
        "Weeks": "week,Town\n1,60\n2,75",
    }
    answer = run(saved(sheets), COST)
    assert value_of(answer) == pytest.approx(140)
    assert "sheets were not used: 'Read me', 'Weeks'" in " ".join(answer["notes"])


def test_plain_numbers_that_only_suppliers_fill_and_plain_headings_are_harmless(run):
    demand = beside_town("Postcode,Lead time (days),Distance (km)", "50667,3,410", "20095,4,90", ",,")
    sites = "Planned production\nSite,Supply,Lines\nNorthern region\nNorth,45,2\nSouth,50,3"
    assert value_of(run(saved({"L": MILLS, "D": demand, "S": sites}), ONE)) == pytest.approx(25)


def test_a_report_names_an_encoding_that_is_not_utf_8(run):
    files = saved((MILLS, TOWN))
    Path(files[0]).write_text("from;to;capacity\nŁódź;Kraków;100\nGyőr;Kraków;20", encoding="cp1250")
    Path(files[1]).write_text("site;demand\nKraków;60", encoding="cp1250")
    assert re.search("links.csv: it is not UTF-8.*1252.*--encoding", " ".join(run(files, ONE)["notes"]))
    answer = run(files, f"{ONE} --encoding cp1250")
    assert answer["failures"][0]["link"] == "Łódź -> Kraków"
    assert re.search("read as cp1250.*Łódź, Győr", " ".join(answer["notes"]))


def test_a_cell_of_bytes_is_text(tmp_path):
    links = {"from": [b"=1+1"], "to": ["R"], "capacity": [5], "note": [b"=2+2"]}
    sc.Network.from_frames(links, {"R": 1}).write(tmp_path / "book.xlsx")
    row = openpyxl.load_workbook(tmp_path / "book.xlsx")["links"][2]
    assert [(cell.value, cell.data_type) for cell in (row[0], row[3])] == [("=1+1", "s"), ("=2+2", "s")]


def test_a_file_of_sites_survives_writing_and_growth(tmp_path):
    sites = "Depot;Status;Capacity;Outage probability (%);Upgrade\nEast;open;40,5;2,5;3\nWest;closed;;;\nTown;Active;;;"
    network = sc.Network.read(StringIO(DEPOTS), StringIO(TOWN), sites=StringIO(sites))
    assert network.demand.to_dict() == {"Town": 70}
    network.write(tmp_path / "a.csv", tmp_path / "b.csv")
    for copy in (
        network,
        sc.Network.read(tmp_path / "a.csv", tmp_path / "b.csv"),
        sc.Network.from_frames(network.links, network.nodes),
        sc.Network.from_networkx(network.to_networkx()),
    ):
        model = sc.lost_demand(copy)
        assert model.problem.solve("HIGHS") == pytest.approx(29.5)
        assert cc.probability(model.problem, model.link_odds(), threshold=30).upper == pytest.approx(0.025)
    plan = sc.augment(network, lambda model: model.link_failures(at_most=0), node_cost="Upgrade")
    assert plan.cost == pytest.approx(3 * 29.5)
    assert sc.lost_demand(plan.network).problem.solve("HIGHS") == pytest.approx(0)


@pytest.mark.parametrize("size", [7, math.inf])
def test_lanes_and_sites_fail_as_brute_force_says(size):
    case = Case(
        links_of(f"A P 9, B P {size}, B Q 8, P R {size}, Q R 6, Q P 3"),
        {"R": 6, "P": 2},
        {"A": 9, "B": math.inf},
    )
    lanes = {"x": (0.1, (0, 4)), "y": (0.2, (1,)), "z": (0.3, (2, 5)), "w": (0.05, (3,))}
    sites = {"B": (0.15, case.touching("B")), "P": (0.25, case.touching("P"))}
    frame = pd.DataFrame(case.links, columns=["from", "to", "capacity"]).assign(lane_id=list("xyzwxz"))
    frame["probability"] = [lanes[name][0] for name in frame["lane_id"]]
    odds = pd.DataFrame({"probability": [0.15, 0.25]}, ["B", "P"])
    model = sc.lost_demand(sc.Network.from_frames(frame, case.network().nodes, sites=odds))
    chances, links = zip(*lanes.values(), *sites.values(), strict=True)
    truth = sum(
        np.where(down, chances, 1 - np.array(chances)).prod()
        for down in itertools.product([False, True], repeat=len(chances))
        if case.value("lost_demand", sum(itertools.compress(links, down), ())) > 1
    )
    risk = cc.probability(model.problem, model.link_odds(), threshold=1, tolerance=1e-9)
    assert (risk.lower, risk.upper) == pytest.approx((truth, truth))
    assert model.report(risk.likeliest[0]).causes == ("P",)
    worst = max(case.value("lost_demand", rows) for _, rows in lanes.values())
    assert cc.certify(model.problem, model.link_failures(at_most=1)).bound == pytest.approx(worst)
