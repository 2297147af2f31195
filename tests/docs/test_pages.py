"""The pages are whole. `make check-docs` runs their examples."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_reference_is_up_to_date(script):
    reference = script("reference")
    assert reference.PAGE.read_text("utf-8") == reference.page(), "Run `make reference`."


def test_every_option_of_every_command_is_documented(script):
    text = (ROOT / "docs" / "command.md").read_text("utf-8")
    sections = dict(re.findall(r"^## ([^\n]*)\n(.*?)(?=^## |\Z)", text, re.M | re.S))
    missing = []
    for command, actions in script("surface").commands().items():
        said = text.partition("\n## ")[0] + sections[command]
        if "(#reading-files)" in said:
            said += sections["Reading files"]
        found = set(re.findall(r"[\w-]+|`[.,]`", said))
        for action in actions:
            words = [*action.option_strings, *(action.choices or ())]
            missing += [(command, w) for w in words if not {w, f"`{w}`"} & found]
    assert missing == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8").partition("## Documentation")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    dead = []
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                dead.append(f"{page.name}: {name}#{anchor}")
    assert dead == []


GOOD = """
```python
import os, shutil
assert os.listdir() == [] and shutil.which("quadkeras")
word = "one"
```
<!-- not run: it would fail -->
```sh
false
```
```text
false
```
- In a list:
  ```sh
  printf one > file
  ```
```python
assert open("file").read() == word
```
"""


@pytest.mark.parametrize(
    "fault",
    ["", "```python\nassert not word\n```", "```sh\nfalse | cat\ntrue\n```", "```bash\ntrue\n```",
     "```python\nraise SystemExit\n```", "```sh\ntrue", "<!--\n```sh\nfalse\n```\n-->"],
)  # fmt: skip
def test_the_check_fails_when_an_example_does(fault, script, tmp_path):
    (page := tmp_path / "page.md").write_text(GOOD + fault)
    assert script("check").main([str(page)]) == bool(fault)
