"""Fill the HTML templates. Every value is escaped."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from aiida_kcwedus import __version__
from aiida_kcwedus.formats.atomic import write_text

_TEMPLATES = Environment(
    loader=PackageLoader("aiida_kcwedus.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_page(template: str, path: Path, **values: Any) -> None:
    page = _TEMPLATES.get_template(template).render(version=__version__, **values)
    write_text(Path(path), page.encode(errors="replace").decode())  # a file's name need not be UTF-8
