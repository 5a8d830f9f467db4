import pytest

import agegrid
from agegrid.cli import main

END = "\n[time]\nend = 2\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[model]\nbrith = 1" + END, ["model.brith = 1", "birth"]),
        ("[model]\nbirth = 1", ["time.end is missing"]),
        ("[model]\nend = 1" + END, ["time.end"]),
        ("[model]\nbirth = true" + END, ["model.birth = true", "expected a number"]),
        ("[model]\nbirth = nan" + END, ["model.birth"]),
        ("[model]\nbirth = -1" + END, ["model.birth = -1", "negative"]),
        ("[model]\nbirth = 0,5" + END, ["decimal comma"]),
        ("[model]\nbirth = “a”" + END, ["curly quotes"]),
        ('[model]\nbirth = "2a"' + END, ['"2a"', "*"]),
        ('[model]\nbirth = "x"' + END, ["space.x"]),
        ('[model]\nbirth = "doublets"' + END, ["binary fission"]),
        ('[model]\nimmigration = "a"' + END, ["model.immigration", "n, t"]),
        ('[model]\nbirth = "1 - n / 4.5"' + END, ["negative", "n = 5", "max(0"]),
        ('[model]\ndeath = "1.5 - a"' + END, ["model.death", "negative", "a = 1.5"]),
        ('[model]\ndeath = "sqrt(1 - t)"' + END, ["not a number", "t = 1"]),
        ('[model]\ndeath = "exp(900 * a)"' + END, ["overflows"]),
        ('[model]\ndeath = "1 / a"' + END, ["integral is infinite"]),
        ('[model]\npair_birth = "a"\n[initial]\ncount = 2' + END, ["symmetric"]),
        ("[model]\noffspring = [0.5, 0.6]" + END, ["add up to 1.1"]),
        ("[model]\nmax_age = 1\n[initial]\nage = 2" + END, ["initial.age = 2", "max_age"]),
        ("[initial]\ncount = 1.5" + END, ["initial.count = 1.5", "whole number"]),
        ("[initial]\ncount = 2\nages = [1]" + END, ["initial.ages"]),
        ("[initial]\ntwins = [1]" + END, ["binary fission"]),
        ('[initial]\nage = { distribution = "gama" }' + END, ["Did you mean gamma?"]),
        ('[initial]\nage = { density = "a - 1", range = [0, 2] }' + END, ["negative"]),
        ('[solver]\nmethod = "hierachy"' + END, ["Did you mean hierarchy?"]),
        ('[solver]\nmemory = "lots"' + END, ["solver.memory", "4 GB"]),
        ("[parameters]\nn = 3" + END, ["parameters.n"]),
        ('[tables.m]\nfile = "m.csv"' + END, ["tables.m.kind is missing"]),
        (END + "times = [3]", ["time.times", "time.end"]),
        (END + "every = 1e-9", ["output times"]),
        ('[model]\nbirth = "1 / n"\n[solver]\nmethod = "branching"' + END, ["model.birth uses n", "closure"]),
        (
            '[model]\nbirth = "a"\n[initial]\ncount = 500\n[solver]\nmethod = "hierarchy"' + END,
            ["too large", "closure"],
        ),
    ],
)
def test_bad_input_names_the_file_and_the_fix(text, words, tmp_path, capsys):
    (tmp_path / "case.toml").write_text(text, encoding="utf-8")
    assert main(["run", str(tmp_path)]) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in ["case.toml", *words]), message
    assert not (tmp_path / "output").exists()


@pytest.mark.parametrize("method", ["hierarchy", "closure", "master", "montecarlo"])
@pytest.mark.parametrize("birth", ["1 - n / 3", "1 - n / (2 + floor(t))"])
def test_a_rate_may_be_negative_where_nobody_can_be(solved, method, birth):
    assert solved({"birth": birth}, method, replicates=1000).sizes["n"] == 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_reads_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "case.toml").write_bytes(('title = "Größe"' + END).replace("\n", "\r\n").encode(encoding))
    assert agegrid.load_case(tmp_path).title == "Größe"
