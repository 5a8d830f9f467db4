"""One small table, as publishers lay it out and as people save it."""

import datetime
import io

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agegrid import CaseError
from agegrid.model.expression import Steps
from agegrid.tables.request import Request, TableError
from agegrid.tables.sheets import sheet_of, sheets_in
from agegrid.tables.table import read_table

STEPS = Steps((1.0, 5.0), (0.02, 0.003, 0.25))
CLEAN = "age,mx\n0,0.02\n1-4,0.003\n5+,0.25\n"

LAYOUTS = {
    "aligned, with a title and years": (
        "Erewhon, Life tables (period 5x1)\tLast modified: 1 May 2020\n\n  Year  Age    mx\n"
        + "".join(f"  {y}    0  0.02\n  {y}  1-4  0.003\n  {y}   5+  {m}\n" for y, m in ((2017, "."), (2018, 0.25))),
        {"where": {"year": 2018}},
    ),
    "German, with units and a footer": (
        "Tafel 7;;\nAlter;Rate;\n;Ziffer;\n2022/24;;\n0 Jahre;0,02;e\n1 Jahr;0,003;e\n5 Jahre;0,25;e\n___\n© Amt, 2025",
        {"age": 1, "column": 2},
    ),
    "keys by commas, values by tabs, flags": (
        "sex,age,geo\\TIME\t2020 \t2021 \nF,Y1,EW\t: \t0.003 p\nF,Y_GE5,EW\t0.1 \t0.25 ep\nF,Y_LT1,EW\t0.1 \t0.02 \n",
        {"column": "2021", "where": {"sex": "f"}},
    ),
    "indicators, with escaped labels": (
        "Indicator,Age Group,Male,Female\nnMx,&lt;1 year,1,0.02\nnMx,1-4 years,1,0.003\nnMx,5+ years,1,0.25\n"
        "lx,&lt;1 year,100,100\nlx,1-4 years,90,90\n",
        {"column": "Female", "where": {"Indicator": "nMx"}},
    ),
    "sexes side by side": (
        "Males,,,Females,\nage,mx,,age,mx\n0,0.1,,0,0.02\n1,0.1,,1,0.003\n5,0.1,,5,0.25\n",
        {"age": 4, "column": 5},
    ),
    "blocks with their own headers": (
        "Males\nage,mx,qx\n0,0.1,0.5\n1,0.1,0.5\n\nFemales\nage,qx,mx\n0,0.5,0.02\n1,0.5,0.003\n5,0.5,0.25\n",
        {"rows": [8, 10]},
    ),
    "footnotes": ("Age,mx¹\n0,0.02*\n1–4²,0.003\n5+ (3),0.25 [a]\n* provisional\n6. Source: a census\n", {}),
    "words for ages": ("AGE|MX\nLess than one year|0.02\n1 to 4 years|0.003\n5 and over|0.25\nTotal|0.1\n", {}),
    "no header": ("<1\t0,02\n1-4\t0,003\n5+\t0,25\n", {}),
    "per thousand": ("x;m\n0;20\n1;3\n5;250\n", {"per": 1000}),
    "percentages": ("x,m\n0,2%\n1,0.3%\n5,25%\n", {}),
    "names that differ in case": ("x,M,m\n0,1,0.02\n1,1,0.003\n5,1,0.25\n", {"column": "m"}),
    "row names from R": ('"age" "mx"\n"1" 0 0.02\n"2" 1 0.003\n"3" 5 0.25\n', {}),
    "Markdown": ("| age | mx |\n|---|---|\n| 0 | 0.02 |\n| 1 | 0.003 |\n| 5 | 0.25 |\n", {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(name, table_in):
    text, keys = LAYOUTS[name]
    assert table_in(text, **keys).tables["rate"].steps == STEPS


@pytest.mark.parametrize("radix", ['"100,000"\n1,"50,000"', "100 000\n1,50 000", "100'000\n1,50'000", "1\n1,.5"])
def test_thousands_in_survivors(radix, table_in):
    last = "0.005" if radix[1] == "\n" else "500"
    rates = table_in(f"age,lx\n0,{radix}\n2,{last}\n", "lx").tables["rate"].steps.values
    assert rates == pytest.approx((0.6931472, 4.6051702))


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        sheet.merge_cells("A1:C1")
    book.save(file)
    return file.getvalue()


def test_workbooks(table_in):
    rows = [["Life table, 2018"], [], ["Age", "mx"], [0, 0.02], ["1-4", 0.003], ["5+", "0.25"], ["Source: none"]]
    other = [*rows[:3], [0, 0.5]]
    assert table_in(workbook(Cover=[["Contents"], [1, "Females"]], Females=rows)).tables["rate"].steps == STEPS
    assert table_in(workbook(Males=other, Females=rows), sheet="females").tables["rate"].steps == STEPS
    with pytest.raises(CaseError, match='"Males", "Females" fit equally'):
        table_in(workbook(Males=other, Females=rows))
    rows[4][0] = datetime.datetime(2024, 1, 4)
    with pytest.raises(CaseError, match=r"row 5: .* looks like a date"):
        table_in(workbook(Females=rows))
    with pytest.raises(CaseError, match="damaged"):
        table_in(workbook(Females=rows)[:900])


def read(data, kind="mortality", **keys):
    request = Request(kind, **keys)
    return read_table(sheets_in(data, request), request)


@settings(max_examples=50)
@given(
    rates=st.lists(st.integers(1, 99_999), min_size=2, max_size=8),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    cell=st.sampled_from(["{}", " {} ", '"{}"']),
    title=st.sampled_from(["", "Décès, by age: 2018", "Table 3"]),
    footer=st.sampled_from(["", "Source: census of 2011, table 4", "© 2025"]),
    case=st.sampled_from([str.lower, str.upper]),
)
def test_every_way_of_saving_gives_the_same_rates(rates, style, encoding, end, cell, title, footer, case):
    rows = [["Year", "Age", "mx"]]
    rows += [["2018", str(age), f"{rate / 1e5:.5f}".replace(".", style[1])] for age, rate in enumerate(rates)]
    text = case(end.join([title, *(style[0].join(map(cell.format, row)) for row in rows), footer]))
    assert read(text.encode(encoding), column="mx").steps.values == tuple(rate / 1e5 for rate in rates)


PIECES = ["age", "mx", "qx", "0", "1", "5", "1-4", "<1", "85+", "0.5", "1,000", "1e99", "1e-99", "-1", ".", "NA", "#"]
CELLS = st.sampled_from([*PIECES, "", '"', "total", "4-Jan", "0*", "٣", "5%", "\0"]) | st.text(max_size=3)
KINDS = st.sampled_from(["mortality", "qx", "lx", "fertility", "durations"])
KEYS = st.sampled_from([{}, {"column": 2}, {"column": "mx"}, {"where": {"qx": 1}}, {"rows": [2, 4], "column": 2}])


@settings(max_examples=200)
@given(
    st.binary(max_size=60)
    | st.builds(
        lambda start, rows, separator: (start + "\n".join(map(separator.join, rows))).encode(),
        st.sampled_from(["", "age,mx\n", CLEAN]),
        st.lists(st.lists(CELLS, max_size=3), max_size=6),
        st.sampled_from(",; \t"),
    ),
    KINDS,
    KEYS,
)
def test_any_file_gives_sound_rates_or_a_clear_error(data, kind, keys):
    try:
        table = read(data, kind, **keys)
    except TableError as error:
        assert str(error).endswith((".", "?"))
    else:
        rates, stored = table.bands[1], read_table([sheet_of(table.data)], Request(kind))
        assert stored.bands[1].tolist() == rates.tolist()
        assert len(rates) and (rates >= 0).all() and (rates < float("inf")).all()
