import ast
import io
import sys
from pathlib import Path

import pytest

import jaxvol as jv
from jaxvol.cli import main
from jaxvol.report.page import write_page
from tests.cli.test_commands import PRICES

NAMES = ["Łódź", "トヨタ", "Nestlé"]


@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])
@pytest.mark.parametrize(
    "words",
    [
        "inspect 株.csv",
        "fit 株.csv --model ewma --out Ł.csv",
        "forecast 株.csv --model ewma",
        "risk 株.csv --positions book.csv --model ewma --scenarios 500 --out Ł",
        "backtest 株.csv --models ewma --window 900 --out Łódź",
    ],
)
def test_a_legacy_code_page_gets_escapes(tmp_path, monkeypatch, words, errors):
    monkeypatch.chdir(tmp_path)
    PRICES.set_axis(NAMES, axis=1).to_csv("株.csv")
    Path("book.csv").write_text("ticker,value\nŁódź,100\nトヨタ,50\n", encoding="utf-8")
    log = io.TextIOWrapper(io.BytesIO(), "cp1252", errors, write_through=True)
    monkeypatch.setattr(sys, "stdout", log)
    monkeypatch.setattr(sys, "stderr", log)
    with pytest.raises(SystemExit) as stopped:
        main(words.split())
    printed = log.buffer.getvalue().decode("cp1252")
    assert stopped.value.code == 0 and r"\u0141ód\u017a" in printed
    if words.startswith("fit"):
        rows = [x for x in printed.splitlines() if x.startswith((r"\u0141", r"\u30c8", "Nestlé"))]
        assert len(rows) == 3 and len(set(map(len, rows))) == 1
        assert "トヨタ" in Path("Ł.csv").read_text(encoding="utf-8")


def test_a_page_may_name_a_file_whose_name_is_not_text(tmp_path):
    assert write_page("\udca3.csv", tmp_path / "page.html").read_bytes() == rb"\udca3.csv"


def test_every_text_file_names_its_encoding():
    calls = ("open", "read_text", "write_text", "to_csv", "pd.read_csv")
    unnamed = [
        f"{path.name}:{node.lineno}"
        for path in Path(jv.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call)
        and (name := f".{ast.unparse(node.func)}").endswith(tuple(f".{x}" for x in calls))
        and name not in (".RunFolder.open", ".os.open")
        and not {"'rb'", "'wb'", "'ab'", "'xb'", "'r+b'"} & set(map(ast.unparse, node.args))
        and "encoding" not in [keyword.arg for keyword in node.keywords]
    ]
    assert not unnamed
