"""The directives `processes GROUP` and `data-nodes GROUP`, for this package's entry points in a group."""

from collections.abc import Iterator
from importlib.metadata import EntryPoint, distribution

from aiida.engine import CalcJob, PortNamespace, Process
from aiida.engine.processes.ports import InputPort, OutputPort
from markdown_tables import MarkdownDirective, first_paragraph, table
from sphinx.application import Sphinx

_Ports = dict[str, InputPort | OutputPort | PortNamespace]


class Processes(MarkdownDirective):
    """Ports and exit codes, less those that AiiDA gives to every process of the kind."""

    def markdown(self, argument: str) -> Iterator[str]:
        for entry in _entry_points(argument):
            process = entry.load()
            spec, common = process.spec(), (CalcJob if issubclass(process, CalcJob) else Process).spec()
            yield f"### `{entry.name}`"
            yield f"`{process.__name__}`. {first_paragraph(process)}"
            for side, ours, theirs in (("Input", spec.inputs, common.inputs), ("Output", spec.outputs, common.outputs)):
                rows = [_row(name, port) for name, port in _flat(ours).items() if name not in _flat(theirs)]
                yield table([side, "Type", "Meaning"], rows)
            yield table(
                ["Exit code", "Name", "Meaning"],
                (
                    [str(code.status), f"`{label}`", code.message]
                    for label, code in sorted(spec.exit_codes.items(), key=lambda item: item[1].status)
                    if label not in common.exit_codes
                ),
            )


class DataNodes(MarkdownDirective):
    def markdown(self, argument: str) -> Iterator[str]:
        nodes = {entry.name: entry.load() for entry in _entry_points(argument)}
        yield table(
            ["Entry point", "Class", "Format", "Holds"],
            (
                [f"`{name}`", f"`{node.__name__}`", str(node.FORMAT_VERSION), first_paragraph(node)]
                for name, node in nodes.items()
            ),
        )


def _entry_points(group: str) -> list[EntryPoint]:
    return list(distribution("aiida-kcwedus").entry_points.select(group=group))


def _flat(namespace: PortNamespace, prefix: str = "") -> _Ports:
    ports: _Ports = {}
    for name, port in namespace.items():
        if name in ("metadata", "monitors"):
            continue
        ports |= (
            _flat(port, f"{prefix}{name}.") if isinstance(port, PortNamespace) and len(port) else {prefix + name: port}
        )
    return ports


def _row(name: str, port: InputPort | OutputPort | PortNamespace) -> list[str]:
    kinds = port.valid_type if isinstance(port.valid_type, tuple) else (port.valid_type,)
    kind = " or ".join(f"`{each.__name__}`" for each in kinds if each not in (None, type(None)))
    kind += " by name" if isinstance(port, PortNamespace) else ""
    return [f"`{name}`", kind + ("" if port.required else ", optional"), port.help or ""]


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("processes", Processes)
    app.add_directive("data-nodes", DataNodes)
    return {"parallel_read_safe": True}
