"""Run the examples of the README and the docs: `python docs/check.py [PAGE...]`.

Each page gets an empty folder and a process of its own, in which its `python` and `sh` blocks run
in order. A block right below `<!-- not run: the reason -->` is left out. One inside an HTML comment
does run, which lets a page make the files that a reader would bring.
"""

import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 900  # for one page
SHOWN_ONLY = ("", "text", "json", "matlab", "math")
FENCE = re.compile(
    r"^(?P<skip> *<!-- not run: \S.*-->\n)?(?P<indent> *)```(?P<language>[^\n]*)\n"
    r"(?P<code>(?:.*\n)*?)(?:(?P<end>(?P=indent)```)$|\Z)",
    re.MULTILINE,
)


def blocks(page: Path) -> Iterator[tuple[int, str, str]]:
    """The first line's number, the language and the code of each block that is to run."""
    text = page.read_text("utf-8") + "\n"
    for found in FENCE.finditer(text):
        line, language = text.count("\n", 0, found.start("code")) + 1, found["language"]
        if not found["end"] or language not in ("python", "sh", *SHOWN_ONLY):
            raise ValueError(f"{page}:{line}: close this block, and mark it python, sh or text.")
        if language not in SHOWN_ONLY and not found["skip"]:
            yield line, language, textwrap.dedent(found["code"])


def run_here(page: Path) -> None:
    """Run a page in this process and folder."""
    names = {"__name__": "__main__"}
    for line, language, code in list(blocks(page)):
        print(f"--- {page}:{line}, after {sum(os.times()[:4]):.0f} s of processor time", flush=True)
        if language == "sh":
            subprocess.run(["bash", "-euxo", "pipefail", "-c", code], check=True)
            continue
        try:  # With the blank lines, a traceback points into the page.
            exec(compile("\n" * (line - 1) + code, str(page), "exec"), names)
        except SystemExit as error:
            raise RuntimeError("An example may not exit: the rest would not run.") from error


def check(page: Path, verbose: bool) -> bool:
    """Run a page apart from the others, and say how it went."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    defaults = {"OMP_NUM_THREADS": "1", "TF_CPP_MIN_LOG_LEVEL": "3"}
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        try:
            done = subprocess.run(
                [sys.executable, "-u", ROOT / "docs" / "check.py", "--here", page.resolve()],
                cwd=folder,
                env={**defaults, **os.environ, "PATH": path},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                timeout=SECONDS,
            )
            verdict = "FAILED" if done.returncode else "ok"
        except subprocess.TimeoutExpired:
            verdict = "TIMED OUT"
        log.seek(0)
        output = log.read().decode(errors="replace") if verbose or verdict != "ok" else ""
    print(f"{output}{page.name}: {verdict}, {time.monotonic() - began:.0f} s", flush=True)
    return verdict == "ok"


def main(words: list[str]) -> int:
    if words[:1] == ["--here"]:
        run_here(Path(words[1]))
        return 0
    # Named pages show their output. Two at a time, as in `make test`.
    pages = list(map(Path, words)) or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(lambda page: check(page, bool(words)), pages))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
