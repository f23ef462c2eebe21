"""Checks of input ports that several processes share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from aiida import orm
from pydantic import BaseModel

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.jobs.loading import validate


def _numbers(node: orm.List) -> Any:
    try:
        return np.array(node.get_list(), float)
    except (TypeError, ValueError):
        return np.zeros((0, 0))


def validate_eps_inf(node: orm.List, _: object) -> str | None:
    tensor = _numbers(node)
    if tensor.shape != (3, 3) or not np.allclose(tensor, tensor.T, atol=1e-3) or np.linalg.eigvalsh(tensor)[0] < 1:
        return "ε∞ must be a symmetric 3×3 tensor with no eigenvalue below 1"
    return None


def validate_alpha(node: orm.List, _: object) -> str | None:
    alpha = _numbers(node)
    return None if alpha.ndim == 1 and ((alpha > 0) & (alpha <= 1)).all() else "every α must lie in (0, 1]"


def schema_validator(schema: type[BaseModel]) -> Callable[[orm.Dict, Any], str | None]:
    """A port validator that holds a `Dict` to a schema."""

    def check(node: orm.Dict, port: Any) -> str | None:
        try:
            validate(node.get_dict(), schema, port.name)
        except InputError as error:
            return str(error)
        return None

    return check
