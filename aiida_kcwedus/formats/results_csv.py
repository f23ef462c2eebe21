"""`results.csv`: one row per structure of a campaign."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

from aiida_kcwedus.formats.text import one_line

COLUMNS = (
    "structure",
    "status",
    "gap_ev",
    "first_peak_ev",
    "message",
    "direct_gap_ev",
    "dft_gap_ev",
    "formula",
    "uuid",
)


def format_results(rows: Iterable[Mapping[str, Any]]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(COLUMNS)
    writer.writerows([_cell(row.get(column)) for column in COLUMNS] for row in rows)
    return stream.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4f}"
    text = one_line(str(value or ""))
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text  # a spreadsheet would run it
