"""The cases that come with agegrid."""

import os
import shutil
from pathlib import Path

from agegrid.case.files import CASE_FILE
from agegrid.errors import CaseError, suggest

DEFAULT_CASE = "ageing_capacity"


def shipped_cases() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # A wheel holds them inside the package, and a checkout beside it.
    root = package / "cases" if (package / "cases").is_dir() else package.parent / "cases"
    return {file.parent.name: file.parent for file in sorted(root.glob(f"*/{CASE_FILE}"))}


def new_case(directory: str | os.PathLike[str], template: str = DEFAULT_CASE) -> Path:
    """Start a case in `directory` from a shipped one, and return its case file. Nothing is overwritten."""
    cases, target = shipped_cases(), Path(directory)
    if template not in cases:
        raise CaseError(f"there is no shipped case {template}. {suggest(template, cases)}")
    files = [file for file in cases[template].iterdir() if file.is_file()]
    for file in files:
        if (target / file.name).exists():
            raise CaseError(f"{target / file.name} is already there. Choose another directory.")
    try:
        target.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, target / file.name)
    except OSError as error:
        raise CaseError(f"cannot write to {target}: {error.strerror}. Choose another directory.") from None
    return target / CASE_FILE
