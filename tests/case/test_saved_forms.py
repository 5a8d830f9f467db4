"""A case file as editors save it gives the clean file's case, or a message that names the cause."""

import pytest

import agegrid

CLEAN = 'title = "Bison à l’étang"\n[model]\ndeath = "0.5 * a"\n[time]\nend = 2.5\ntimes = [0.5, 1.5]\n'


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(encoding, end, tmp_path):
    (tmp_path / "clean.toml").write_bytes(CLEAN.encode())
    (tmp_path / "case.toml").write_bytes(CLEAN.replace("\n", end).encode(encoding))
    assert agegrid.load_case(tmp_path).to_toml() == agegrid.load_case(tmp_path / "clean.toml").to_toml()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"0.5 * a"', "“0.5 * a”", "curly quotes"),
        ("2.5", "2,5", "decimal comma"),
        ("0.5, 1.5", "0,5, 1,5", "decimal comma"),
        ("0.5 * a", "max(0, 1,5 - a)", "decimal comma"),
        ("0.5 * a", "0,5 * a", "decimal"),
        ("end =", "end\u00a0=", "special space"),
        ("[model]", '[tables.m]\nkind = "qx"\nfile = "C:\\Users\\m.csv"\n[model]', "backslash"),
        ("[model]", '[tables.m]\nkind = "qx"\nfile = "C:\\temp\\new.csv"\n[model]', "Windows"),
    ],
)
def test_the_cause_is_named(old, new, cause, tmp_path):
    (tmp_path / "case.toml").write_bytes(CLEAN.replace(old, new).encode())
    with pytest.raises(agegrid.CaseError, match=cause):
        agegrid.load_case(tmp_path)


def test_a_list_may_be_spaced_unevenly(tmp_path):
    (tmp_path / "case.toml").write_text("[time]\nend = 4\ntimes = [1,2, 3]\n")
    assert agegrid.load_case(tmp_path).times.tolist() == [0, 1, 2, 3, 4]
