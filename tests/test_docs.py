"""The README and the manual: their examples run, their links resolve, and they name the whole interface."""

import re
import shlex
import tomllib
from collections.abc import Iterator
from pathlib import Path

import pytest

import agegrid
from agegrid.case.schema import METHODS, SECTIONS, Settings, TableSection
from agegrid.case.shipped import shipped_cases
from agegrid.cli import main
from agegrid.model.formula import FUNCTIONS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Their commands reproduce measurements and figures, which takes minutes.
SLOW_COMMANDS = {"performance.md", "paper.md"}
QUICKLY = shlex.split(
    "--no-plots --set solver.tolerance=1e-2 --set solver.replicates=10000 --set solver.seed=1 --set solver.threads=1"
    " --set time.every=2.5 --set output.age_step=1 --set output.pairs=false"
)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(page: Path | str) -> str:
    return (ROOT / page).read_text(encoding="utf-8")


def prose(page: Path) -> str:
    return BLOCK.sub("", read(page))


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(script: str) -> Iterator[list[str]]:
    for line in script.splitlines():
        if line.startswith("agegrid "):
            arguments = shlex.split(line, comments=True)[1:]
            yield arguments + QUICKLY if arguments[0] in ("run", "validate", "converge") else arguments


@each_page
@pytest.mark.filterwarnings("error::agegrid.AccuracyWarning")
def test_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, text in BLOCK.findall(read(page)):
        if language == "python":
            exec(compile(text, f"<example in {page.name}>", "exec"), namespace)
        elif language == "toml" and "time" in tomllib.loads(text):
            Path("case.toml").write_text(text, encoding="utf-8")
            assert agegrid.load_case("case.toml").survey
        elif language == "sh" and page.name not in SLOW_COMMANDS:
            for arguments in commands(text):
                assert main(arguments) == 0, arguments


@each_page
def test_links_and_images_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


KEYS = [name for name in Settings.model_fields if name not in SECTIONS] + [
    f"{name}.{key}" for name, section in SECTIONS.items() for key in section.model_fields
]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("docs/case-file.md", [*KEYS, *FUNCTIONS]),
        ("docs/tables.md", list(TableSection.model_fields)),
        ("docs/methods.md", METHODS),
        ("docs/python.md", agegrid.__all__),
        ("README.md", list(shipped_cases())),
    ],
)
def test_every_name_is_documented(page, names):
    text = read(page)
    assert not [name for name in names if not re.search(rf"`{re.escape(name)}[`(]", text)]


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in read("README.md")]


def test_the_founders_distributions_are_valid():
    tables = re.findall(r"^\| `(\{.*?\})`", read("docs/case-file.md"), re.MULTILINE)
    assert tables
    for table in tables:
        agegrid.Case(initial=tomllib.loads(f"age = {table}"), time={"end": 1})
