"""The page, from its templates. They hold the words; the modules, the numbers and figures."""

import re
from importlib.resources import files

from jinja2 import Environment, FunctionLoader, StrictUndefined

from quadkeras import __version__
from quadkeras.certificates import positive_wording, wording
from quadkeras.data.trajectories import counted
from quadkeras.report import bounds, equations, forecasts, maps, markup, region, spectra
from quadkeras.report.figures import drawing
from quadkeras.report.subject import Subject
from quadkeras.results import text


def page(subject: Subject, title: str) -> str:
    environment = Environment(
        loader=FunctionLoader(_source), autoescape=True, undefined=StrictUndefined
    )
    for name in ("name", "symbol", "number", "up", "down", "inward", "percent", "writable"):
        environment.filters[name] = getattr(markup, name)
    environment.filters.update(counted=counted, grouped="{:,}".format)
    for module in (
        bounds,
        equations,
        forecasts,
        maps,
        region,
        spectra,
        text,
        wording,
        positive_wording,
    ):
        environment.globals[module.__name__.rpartition(".")[2]] = module
    environment.globals.update(vars(subject), subject=subject, version=__version__, zip=zip)
    with drawing():
        return environment.get_template("page.html").render(title=title)


def _source(name: str) -> str:
    """A template on one line, so that a search of the page finds whole sentences."""
    line = " ".join((files(__package__) / "templates" / name).read_text("utf-8").split())
    # A statement between two words leaves one space, not two.
    return re.sub(r"(?<= )(\{% [^%]*%\}) ", r"\1", line)
