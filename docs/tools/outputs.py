"""Run the README, the guides and the notebooks, and store what they print and draw.

A `text` block straight after a sample holds its output. An image straight after a Python sample
is the figure that it drew.
"""

import argparse
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
_SAMPLE = re.compile(
    r"^```(?P<language>python|console)\n(?P<code>.*?)^```\n"
    r"(?P<output>\n```text\n.*?^```\n)?(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
_COLOURS = 64


def _printed(language: str, code: str, names: dict) -> str:
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, "sample", "exec"), names)
        return output.getvalue()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "COLUMNS": "100"}
    return subprocess.check_output(["sh", "-ec", code], text=True, env=environment)


def _save_figure(path: Path) -> None:
    import matplotlib.pyplot as plt
    from PIL import Image

    picture = io.BytesIO()
    plt.gcf().savefig(picture, dpi=90, bbox_inches="tight")
    plt.close("all")
    Image.open(picture).convert("RGB").quantize(_COLOURS).save(path, optimize=True)


def refreshed(page: Path, pictures: Path | None = None) -> str:
    """The page with its samples' present output. They run in the working directory."""
    names = {"__name__": "sample"}

    def run(sample: re.Match[str]) -> str:
        printed = _printed(sample["language"], sample["code"], names)
        lines = "\n".join(line.rstrip() for line in printed.strip("\n").splitlines())
        if sample["image"] and sample["language"] == "python":
            _save_figure(
                (pictures or page.parent)
                / (Path(sample["path"]).name if pictures else sample["path"])
            )
        output = f"\n```text\n{lines}\n```\n" if sample["output"] else ""
        return f"```{sample['language']}\n{sample['code']}```\n{output}{sample['image'] or ''}"

    return _SAMPLE.sub(run, page.read_text(encoding="utf-8"))


def store_notebook(path: Path) -> None:
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    # Under any backend but the kernel's own, the pictures would be left out in silence.
    environment = {name: x for name, x in os.environ.items() if name != "MPLBACKEND"}
    nbclient.NotebookClient(notebook, timeout=1800, record_timing=False).execute(env=environment)
    for cell in (x for x in notebook.cells if "outputs" in x):
        # A warning names a file of this machine. Text is enough for a table.
        cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
        for output in cell.outputs:
            output.get("data", {}).pop("text/html", None)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="pages or notebooks; by default all")
    everything = [
        ROOT / "README.md",
        *ROOT.glob("docs/guides/*.md"),
        *ROOT.glob("notebooks/*.ipynb"),
    ]
    for file in [x.resolve() for x in parser.parse_args().files or sorted(everything)]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if file.suffix == ".ipynb":
                store_notebook(file)
            else:
                file.write_text(refreshed(file), encoding="utf-8")
