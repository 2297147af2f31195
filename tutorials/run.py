"""Execute the tutorials, each in a fresh kernel and an empty folder, and store their outputs."""

import argparse
import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode
from PIL import Image
from traitlets.config import Config

HERE = Path(__file__).resolve().parent
TUTORIALS = {path.stem.partition("_")[2]: path for path in sorted(HERE.glob("*.ipynb"))}
QUIET = {"TF_CPP_MIN_LOG_LEVEL": "3", "TF_ENABLE_ONEDNN_OPTS": "0"}


def execute(path: Path) -> NotebookNode:
    """The notebook with fresh outputs. Refused if it litters, or shows a path of this machine."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as sockets:
        # Socket files instead of ports, where there are any.
        link = {"transport": "ipc", "ip": f"{sockets}/kernel"} if os.name == "posix" else {}
        config = Config({"KernelManager": link})
        client = NotebookClient(
            notebook, config=config, timeout=600, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder, env=os.environ | QUIET)
        if litter := os.listdir(folder):
            raise ValueError(f"It wrote {litter} to the working folder. Use a temporary one.")
    places = (HERE.parent, sys.prefix, sys.base_prefix, Path.home(), tempfile.gettempdir())
    for output in outputs(notebook):
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        if any(f"{place}{os.sep}" in text for place in places):
            raise ValueError(f"An output shows a path of this machine. Keep it out:\n{text}")
    return notebook


def store(notebook: NotebookNode, path: Path) -> None:
    """Write the notebook, with small figures and no record of this machine's Python."""
    for output in outputs(notebook):
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = shrink(output.data["image/png"])
    notebook.metadata.language_info = {"name": "python"}
    draft = path.with_suffix(".draft")
    nbformat.write(notebook, draft)
    draft.replace(path)


def outputs(notebook: NotebookNode) -> list[NotebookNode]:
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def shrink(png: str) -> str:
    """A palette of 256 colours takes about a third of the space."""
    image, small = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    palette = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    palette.save(small, "png", optimize=True)
    return base64.b64encode(small.getvalue()).decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(TUTORIALS)}")
    parser.add_argument("--check", action="store_true", help="execute, but store nothing")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in TUTORIALS]:
        parser.error(
            f"no tutorial is called {', '.join(unknown)}. Choose from {', '.join(TUTORIALS)}."
        )
    if not TUTORIALS:
        raise SystemExit(f"There is no notebook in {HERE}.")
    failed = []
    for name in args.names or TUTORIALS:
        start = time.perf_counter()
        try:
            notebook = execute(TUTORIALS[name])
        except (CellExecutionError, CellTimeoutError, DeadKernelError, ValueError) as error:
            print(f"{name} failed. {error}", file=sys.stderr)
            failed.append(name)
            continue
        if not args.check:
            store(notebook, TUTORIALS[name])
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    if failed:
        raise SystemExit(f"Failed, and left as they were: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
