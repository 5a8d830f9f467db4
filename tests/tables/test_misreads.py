"""What could be misread is refused with its file, row and fix, or else gets a warning."""

import pytest

import agegrid
from agegrid.tables import sheets

YEARS = "Year,Sex,Age,mx\n2017,f,0,0.1\n2017,f,1,0.2\n2018,f,0,0.3\n2018,f,1,0.4\n2018,m,0,0.5\n2018,m,1,0.6\n"
TIMES = {"kind": "durations"}


@pytest.mark.parametrize(
    ("text", "keys", "row", "words"),
    [
        (YEARS, {}, 4, "where = { Year = 2017 }"),
        (YEARS, {"where": {"Year": 2018}}, 6, 'where = { Year = 2018, Sex = "f" }'),
        (YEARS, {"where": {"Year": 1918}}, 1, "Year has 2017, 2018"),
        ("Year,Age,mx\n2017,0,0.1\n,1,0.2\n2018,0,0.1\n,1,0.3\n", {"where": {"Year": 2017}}, 3, "on every row"),
        ("age,mx\n0,0.1\n1,.\n2,0.3\n", {}, 3, "is missing. Fill it in"),
        ("years,rate\n<1,NA\n1-4,0.02\n5-9,0.3\n", {"age": 1, "column": 2}, 2, "is missing"),
        ("age mx qx\n0 0.1 0.1\n1     0.2\n2 0.3 0.3\n", {}, 3, "in an empty cell"),
        ("age,mx\n0,0.1\n1-4,0.2\n10-14,0.3\n", {}, 4, "Add the missing row"),
        ("age,mx\n0,0.1\n1,-0.2\n", {}, 3, "negative"),
        ("age,lx\n0,100\n1,90\n2,95\n", {"kind": "lx"}, 4, "cannot rise"),
        ("age,qx\n0,0.1\n1,1.2\n", {"kind": "qx"}, 3, "from 0 to 1"),
        *[
            (f"age,mx\n0,0.1\n{date},0.2\n15-19,0.3\n", {}, 3, "looks like a date")
            for date in ("04-Jan", "01. Apr", "1/4/2024", "2024-01-04", "45295", "04-01")
        ],
        ('age,mx\n0,0.1\n500,0.2\n"1,000",0.3\n', {}, 4, "thousands"),
        ("age,MX,Mx\n0,0.1,0.2\n", {"column": "mx"}, 1, "equally. Give its position"),
        (";Females;;\n;q;;m\n0;0,1;e;0,2\n1;0,1;e;0,2\n", {"age": 1, "column": "Females"}, 1, "over several"),
        (",Females,\nage,qx,mx\n0,0.1,0.2\n1,0.1,0.2\n", {"age": "age", "column": "Females"}, 2, "over several"),
        ("age,mx\n0,0,01\n1,0,02\n", {}, 2, "semicolons"),
        ("age,mx,qx\n0,0.12,0.1\n1,0.23,0.1\n2,0.0", {}, 4, "cut off"),
        *[(f"time\n{cell}\n10\n12\n", TIMES, 2, "Fill it in") for cell in ("NaN", "#DIV/0!", "inf", "about 9.5")],
        ("cell,time\na,\nb,10\nc,12\n", TIMES | {"column": "time"}, 2, "is missing"),
        ("time\n10\n12+\n13\n", TIMES, 3, "set censored"),
        ("time\n10\n12\nmean\n11\n", TIMES, 4, "not a number"),
        ("time\n1.200\n980\n", TIMES, 2, "may mean 1.2 or 1200"),
        ("time,c\n10,0\n12,2\n", TIMES | {"column": 1, "censored": 2}, 3, "Write 1"),
    ],
)
def test_refusal(text, keys, row, words, table_in):
    with pytest.raises(agegrid.CaseError) as refusal:
        table_in(text, **keys)
    assert f"table.csv, row {row}: " in str(refusal.value)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("age,mx\n0,5.2\n1,0.3\n15,0.8\n45,5\n65,30\n85,150\n", {}, "per = 1000"),
        ("age,asfr\n15-19,20\n20-24,80\n25-29,100\n", {"kind": "fertility"}, "per = 1000"),
        ("age,qx\n0,0.1\n1,0.2\n", {"column": "qx"}, 'Set kind = "qx"'),
        ("age,mx\n0,0.1\n1,0.1\n2,0.1\n4,0.1\n5,0.1\n6,0.1\n", {}, "Is a row missing?"),
        ("time,censored\n10,0\n12,1\n", TIMES | {"column": 1}, "set censored = 2"),
        ("time,count\n10,5\n20,50\n", TIMES | {"column": 1}, "each row counts once"),
        ("strain,time\nwt,10\nmutant,20\n", TIMES | {"column": 2}, "pooled"),
    ],
)
def test_warning(text, keys, words, table_in):
    assert any(words in note for note in table_in(text, **keys).notes)


@pytest.mark.parametrize(("death", "warned"), [(0.01, False), (1.0, True)])
def test_fertility_that_nobody_reaches(death, warned):
    tables = {"f": {"kind": "fertility", "data": {"age": [20, 25], "asfr": [0.1, 0.1]}}}
    case = agegrid.Case(tables=tables, model={"birth": "f(a)", "death": death}, time={"end": 100})
    assert ["nobody reaches" in note for note in case.notes] == [True] * warned


def test_an_age_before_the_table_is_an_error(table_in):
    case = table_in("age,mx\n20,0.1\n21,0.2\n")
    with pytest.raises(agegrid.CaseError, match="its table starts at 20"):
        agegrid.solve(case)


def test_limits(table_in, tmp_path):
    with pytest.raises(agegrid.CaseError, match="5,000 age groups at most"):
        table_in("age,mx\n" + "".join(f"{age},0.1\n" for age in range(5001)))
    with pytest.raises(agegrid.CaseError, match="3,000,000 rows at most"):
        table_in("\n" * (sheets.MOST_ROWS + 1))
    with pytest.raises(agegrid.CaseError, match="20,000 columns at most"):
        table_in("0.5;" * 20_001)
    with (tmp_path / "large.csv").open("wb") as large:
        large.truncate(sheets.LARGEST_FILE + 1)
    with pytest.raises(agegrid.CaseError, match="bytes at most"):
        table_in("", file=tmp_path / "large.csv")


@pytest.mark.parametrize(
    ("header", "per"), [("qx (%)", 100), ("qx percent", 100), ("1000qx", 1000), ("qx per 100 000", 100_000)]
)
def test_a_header_that_names_a_base_is_heeded(header, per, table_in):
    text = f"age,{header}\n0,0.5\n1,0.2\n"
    assert any(f"per = {per}." in note for note in table_in(text, "qx", column=2).notes)
    assert not any("per = " in note for note in table_in(text, "qx", column=2, per=per).notes)


@pytest.mark.parametrize("ending", [",\n,21", ",700"])
def test_an_unlabelled_summary_under_the_times_is_pointed_out(ending, table_in):
    text = "id,hours\n" + "".join(f"{k},{10 + k}\n" for k in range(25))
    assert any("stands apart" in note for note in table_in(text + ending, "durations", column="hours").notes)
    assert not table_in(text, "durations", column="hours").notes
