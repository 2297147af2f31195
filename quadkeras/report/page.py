"""The page, from its templates. They hold the words; the modules, the numbers and figures."""

import re
from importlib.resources import files

from jinja2 import Environment, FunctionLoader, StrictUndefined

from quadkeras import __version__
from quadkeras.certificates import positive_wording, wording
from quadkeras.data.trajectories import counted
from quadkeras.report import (
    bounds,
    equations,
    forecasts,
    long_runs,
    maps,
    markup,
    region,
    responses,
    spectra,
)
from quadkeras.report.figures import drawing
from quadkeras.report.subject import Subject
from quadkeras.results import text

# What the templates may call.
_FILTERS = {
    "name": markup.name,
    "symbol": markup.symbol,
    "number": markup.number,
    "up": markup.up,
    "down": markup.down,
    "inward": markup.inward,
    "percent": markup.percent,
    "writable": markup.writable,
    "counted": counted,
    "grouped": "{:,}".format,
}
_MODULES = {
    "bounds": bounds,
    "equations": equations,
    "forecasts": forecasts,
    "long_runs": long_runs,
    "maps": maps,
    "region": region,
    "responses": responses,
    "spectra": spectra,
    "text": text,
    "wording": wording,
    "positive_wording": positive_wording,
}


def page(subject: Subject, title: str) -> str:
    """Return the HTML of the report on `subject`."""
    environment = Environment(
        loader=FunctionLoader(_template_source), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(_FILTERS)
    environment.globals.update(_MODULES)
    environment.globals.update(vars(subject), subject=subject, version=__version__, zip=zip)
    with drawing():
        return environment.get_template("page.html").render(title=title)


def _template_source(name: str) -> str:
    """Return a template on one line, so that a search of the page finds whole sentences."""
    source = (files(__package__) / "templates" / name).read_text("utf-8")
    line = " ".join(source.split())
    # A statement between two words leaves one space, not two.
    return re.sub(r"(?<= )(\{% [^%]*%\}) ", r"\1", line)
