"""Text in aligned columns."""

from collections.abc import Iterable, Sequence

from .formats import printable


def aligned(rows: Iterable[Sequence[object]], words: int = 0, indent: str = "") -> list[str]:
    """A line for each row. The first `words` columns are flush left, and the rest flush right."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, 2))
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    for column in table.columns[words:]:
        column.justify = "right"
    # The text is the same whatever the terminal, which may break a long line itself.
    lines = Console(width=10**9, height=1).render_lines(table, pad=False)
    return [indent + "".join(part.text for part in line).rstrip() for line in lines]
