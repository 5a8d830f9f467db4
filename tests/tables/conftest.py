import pytest

import agegrid


@pytest.fixture
def table_in(tmp_path):
    """Saves text or bytes, and gives the case whose death rate is that table."""

    def read(content, kind="mortality", **keys):
        file = tmp_path / "table.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        tables = {"rate": {"file": file, "kind": kind, **keys}}
        return agegrid.Case(tables=tables, model={"death": "rate(a)"}, time={"end": 100})

    return read
