from pathlib import Path

from validation import report
from validation.chapter import Chapter


def test_the_report_has_every_script():
    scripts = [file for file in Path(report.__file__).parent.glob("*.py") if '"__main__"' in file.read_text("utf-8")]
    assert {file.stem for file in scripts} | {"benchmarks"} == set(report.STUDIES)


def test_a_failed_or_broken_study_fails_the_run_and_spares_the_rest(tmp_path, monkeypatch):
    studies = {
        "broken": ("Broken", lambda options: 1 / 0),
        "wrong": ("Wrong", lambda options: Chapter(["Too far off."], passed=False)),
        "right": ("Right", lambda options: Chapter(["Close."], True, [options.out / "close.png"])),
    }
    monkeypatch.setattr(report, "STUDIES", studies)
    assert [report.main(["--out", str(tmp_path), "--only", name]) for name in studies] == [1, 1, 0]
    assert report.main(["--out", str(tmp_path)]) == 1
    text = (tmp_path / "report.md").read_text("utf-8")
    assert text.count("**failed**") == 2 and "ZeroDivisionError" in text and "![Right](close.png)" in text
