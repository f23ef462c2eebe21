"""What the generated pages share."""

from collections.abc import Iterable, Sequence

from docutils.nodes import Node
from sphinx.util.docutils import SphinxDirective


class MarkdownDirective(SphinxDirective):
    """A directive with one argument, which it expands into Markdown."""

    required_arguments = 1

    def markdown(self, argument: str) -> Iterable[str]:
        raise NotImplementedError

    def run(self) -> list[Node]:
        return self.parse_text_to_nodes("\n\n".join(self.markdown(self.arguments[0])), allow_section_headings=True)


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(_cell(text) for text in line)} |" for line in lines)


def first_paragraph(documented: object) -> str:
    return " ".join((documented.__doc__ or "").strip().split("\n\n")[0].split())


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", r"\|")
