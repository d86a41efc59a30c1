"""Put the experiments' tables and figures into the docs.

An experiment's NAME.md replaces what stands between <!-- NAME --> and <!-- /NAME --> in the README and the pages of
docs/. Its NAME.png is copied to docs/figures/ if one of them shows it. The results of --quick runs are refused.
"""

import argparse
import json
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

EXPERIMENTS = (
    "demo",
    "allen_cahn",
    "nagumo",
    "heat",
    "table1",
    "hyperparameters",
    "calibration",
    "cameras",
    "benches",
    "sensor_noise",
    "checking",
    "gallery",
)
_PUBLISHED = (*EXPERIMENTS, "measurements", "simulations")  # the last two need outside files, so --run leaves them out
_HERE = Path(__file__).resolve().parent
_LARGEST_FIGURE_BYTES = 200_000
_BLOCK = re.compile(r"<!-- ([\w-]+) -->\n.*?<!-- /\1 -->", re.DOTALL)


def finished(results: Path) -> list[Path]:
    """The folders of the experiments that ran to their end."""
    folders = [results / name for name in _PUBLISHED if (results / name / f"{name}.json").exists()]
    if not folders:
        raise ValueError(f"{results} holds no finished experiment. Add --run to run them all.")
    for folder in folders:
        if json.loads((folder / f"{folder.name}.json").read_text(encoding="utf-8"))["settings"]["quick"]:
            raise ValueError(f"{folder} is from a --quick run. Run that experiment at full size, or remove the folder.")
    return folders


def copy_small(figure: Path, target: Path) -> None:
    """Without loss if that is small enough, and otherwise with a palette."""
    with Image.open(figure) as image:
        colours = image.convert("RGB")
    colours.save(target, optimize=True)
    if target.stat().st_size > _LARGEST_FIGURE_BYTES:
        colours.quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def publish(folders: Sequence[Path], root: Path) -> None:
    blocks = {path.stem: path.read_text(encoding="utf-8") for folder in folders for path in folder.glob("*.md")}
    pages = {page: page.read_text(encoding="utf-8") for page in [*root.glob("README.md"), *root.glob("docs/*.md")]}

    def filled(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- {name} -->\n{blocks[name]}<!-- /{name} -->" if name in blocks else match[0]

    for page, old in pages.items():
        if (new := _BLOCK.sub(filled, old)) != old:
            page.write_text(new, encoding="utf-8")
            print(f"Updated {page.relative_to(root)}")
    for figure in (path for folder in folders for path in sorted(folder.glob("*.png"))):
        if any(f"figures/{figure.name}" in text for text in pages.values()):
            target = root / "docs" / "figures" / figure.name
            target.parent.mkdir(exist_ok=True)
            copy_small(figure, target)
            print(f"Copied {target.relative_to(root)}")


def execute_notebooks(root: Path) -> None:
    # These come with the dev extra, which the rest does not need.
    import nbclient
    import nbformat

    for path in sorted(root.glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        nbclient.execute(notebook, record_timing=False)
        nbformat.write(notebook, path)
        print(f"Executed {path.relative_to(root)}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python experiments/publish.py", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--run", action="store_true", help="first run every experiment at full size")
    parser.add_argument("--notebooks", action="store_true", help="also execute the notebooks, and store their outputs")
    parser.add_argument("--results", type=Path, default=Path("results"), help="the results' folder (default: results)")
    parser.add_argument("--root", type=Path, default=_HERE.parent, help="the checkout to update (default: this one)")
    options = parser.parse_args(argv)
    for name in EXPERIMENTS if options.run else ():
        if subprocess.run([sys.executable, _HERE / f"{name}.py", "--out", options.results / name]).returncode:
            sys.exit(f"{name}.py failed, so nothing was published.")
    try:
        folders = finished(options.results)
    except ValueError as error:
        parser.error(str(error))
    publish(folders, options.root)
    if absent := [name for name in _PUBLISHED if options.results / name not in folders]:
        print(f"Left as they were, for want of results: {', '.join(absent)}")
    if options.notebooks:
        execute_notebooks(options.root)


if __name__ == "__main__":
    main()
