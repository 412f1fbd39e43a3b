"""From a template and its figures to one HTML page that needs no other file."""

from base64 import b64encode
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from kamcore.reports import drawing, symbols


def write_page(
    template: str, plates: Iterable[drawing.Plate], output: dict[str, Path], **facts: Any
) -> None:
    folder = output["figures"]
    figures = {
        name: {"caption": caption, "png": b64encode((folder / f"{name}.png").read_bytes()).decode()}
        for name, caption in drawing.save(plates, folder).items()
    }
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"scientific": symbols.scientific, "symbol": symbols.symbol}
    page = environment.get_template(f"{template}.html").render(
        facts, figures=figures, symbols=symbols, version=version("kamcore")
    )
    output["page"].write_text(page, encoding="utf-8", errors="replace")
