"""The directive `schema-keys MODULE:CLASS`: a table of keys for each section of a job."""

import json
from collections.abc import Iterator
from pkgutil import resolve_name
from typing import Any

from markdown_tables import MarkdownDirective, table
from sphinx.application import Sphinx

Schema = dict[str, Any]

_WORDS = {"boolean": "true or false", "string": "text", "object": "keys with values"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_GUARDS = {1e-9: 0, 1e9: None, 1e20: None}  # bounds against overflow, which say nothing to a reader


class SchemaKeys(MarkdownDirective):
    def markdown(self, argument: str) -> Iterator[str]:
        schema = resolve_name(argument).model_json_schema()
        self._definitions = schema.get("$defs", {})
        yield "### Top level"  # MyST would put a table without a heading after the sections
        yield from self._sections(schema, "")

    def _sections(self, schema: Schema, path: str) -> Iterator[str]:
        rows, nested = [], []
        for key, field in schema["properties"].items():
            section = self._section_of(field)
            default = "required" if key in schema.get("required", ()) else "" if section else _default(field)
            meaning = field.get("description") or (section or {}).get("description", "")
            rows.append([f"`{key}`", _values(field), default, meaning])
            nested += [(section, f"{path}{key}")] if section else []
        yield table(["Key", "Takes", "Default", "Meaning"], rows)
        for section, name in nested:
            yield f"### `{name}`"
            yield from self._sections(section, f"{name}.")

    def _section_of(self, field: Schema) -> Schema | None:
        if "$ref" in field:
            return self._definitions[field["$ref"].rpartition("/")[2]]
        inner = [*field.get("anyOf", ()), *([field["items"]] if "items" in field else ())]
        return next(filter(None, map(self._section_of, inner)), None)


def _default(field: Schema) -> str:
    return "" if field.get("default") in (None, [], {}) else f"`{json.dumps(field['default']).strip(chr(34))}`"


def _values(field: Schema) -> str:
    if "$ref" in field:
        return "section"
    if "anyOf" in field:
        return ", or ".join(_values(each) for each in field["anyOf"] if each.get("type") != "null")
    if "enum" in field:
        return ", ".join(f"`{choice}`" for choice in field["enum"])
    if items := field.get("prefixItems"):
        if "prefixItems" in items[0]:
            return f"{len(items)}×{len(items[0]['prefixItems'])} numbers"
        return f"{len(items)} × {_values(items[0])}"
    if field.get("type") == "array":
        return f"list of {_values(field['items'])}" if field["items"] else "list"
    if field.get("format") == "path":
        return "path"
    bounds = []
    for name, sign in _BOUNDS.items():
        if name in field and (bound := _GUARDS.get(field[name], field[name])) is not None:
            bounds.append(f"{sign if bound == field[name] else '>'}\N{NO-BREAK SPACE}{bound:g}")
    return f"{_WORDS.get(field['type'], field['type'])} {', '.join(bounds)}".strip()


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("schema-keys", SchemaKeys)
    return {"parallel_read_safe": True}
