"""The total local potential, as pp.x writes it to `filplot` with plot_num = 1."""

import math
import re
from pathlib import Path

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.records import Records
from aiida_kcwedus.formats.text import parse_floats, read_text
from aiida_kcwedus.physics.arrays import Real
from aiida_kcwedus.physics.units import RYDBERG_PER_HARTREE

_LINE = re.compile(r"\S.*")


def read_potential(path: Path) -> Real:
    """The potential in Hartree on the grid, [n1, n2, n3]."""
    text = read_text(path)
    # The title is free text and mostly blank. The sizes follow it.
    first = _LINE.search(text)
    position = 0 if first is None or re.fullmatch(r"(\d+\s+){7}\d+\s*", first[0][:200]) else first.end()

    def line_number() -> int:
        return text.count("\n", 0, position) + 1

    def next_line() -> str:
        nonlocal position
        found = _LINE.search(text, position)
        if found is None:
            raise InputError("is cut short in its header", path, line_number())
        position = found.end()
        return found[0]

    def numbers(count: int, what: str) -> list[float]:
        values = parse_floats(next_line(), path, line_number())
        if len(values) != count:
            raise InputError(f"expected {count} numbers for {what}, as in pp.x's filplot", path, line_number())
        return values

    sizes = [int(size) for size in numbers(8, "the grid and the atoms")]
    padded, shape = sizes[:3], sizes[3:6]
    if min(sizes) < 1 or any(size > room for size, room in zip(shape, padded, strict=True)):
        raise InputError("these are not the sizes of a grid", path, line_number())
    if numbers(7, "ibrav and celldm")[0] == 0:
        for _ in range(3):
            numbers(3, "a lattice vector")
    if (quantity := numbers(4, "the cutoffs and plot_num")[3]) != 1:
        raise InputError(f"has plot_num = {quantity:g}, and the total potential is plot_num = 1", path, line_number())
    for _ in range(sizes[6] + sizes[7]):
        next_line()
    records = Records("\n" * (line_number() - 1) + text[position:], path)
    # pp.x leaves out the padding of the last axis.
    count = math.prod(padded[:2]) * shape[2]
    if records.remaining != count:
        reason = "the file is cut short" if records.remaining < count else "the header does not fit the content"
        raise records.error(f"{reason}: it holds {records.remaining} values for a grid of {count}", records.remaining)
    values = records.values.reshape(shape[2], padded[1], padded[0]).T[: shape[0], : shape[1]]
    return np.ascontiguousarray(values) / RYDBERG_PER_HARTREE
