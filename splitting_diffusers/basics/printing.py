"""How results print: one description, laid out as text for a terminal or as HTML for a notebook."""

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

_WIDTH = 100

Row = Sequence[str]


class Printout(NamedTuple):
    """A result in a few lines. Any of its text may come from a user, so none is taken for markup.

    Attributes:
        rows: A table. Its first column names the rows.
        header: The titles of columns of numbers. Without one, the rows are names with a description each.
        notes: Lines that follow the table.
    """

    title: str
    rows: Sequence[Row] = ()
    header: Row = ()
    notes: str | None = None

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pad = str.rjust if self.header else str.ljust
        table = ["  ".join(["", row[0].ljust(widths[0]), *map(pad, row[1:], widths[1:])]).rstrip() for row in rows]
        return _fitted([self.title, *table, *(self.notes or "").splitlines()])

    def html(self) -> str:
        def row(tag: str, cells: Row) -> str:
            style = "" if self.header else ' style="text-align: left"'
            return f"<tr>{''.join(f'<{tag}{style}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        parts = [f"<p><code>{html.escape(self.title)}</code></p>"]
        if self.rows:
            head = f"<thead>{row('th', self.header)}</thead>" if self.header else ""
            parts.append(f"<table>{head}<tbody>{''.join(row('td', cells) for cells in self.rows)}</tbody></table>")
        if self.notes:
            parts.append(f"<pre>{html.escape(_fitted(self.notes.splitlines()))}</pre>")
        # Without these classes, a notebook would typeset whatever stands between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Printable:
    """A result that describes itself in `_printout`."""

    def _printout(self) -> Printout:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()


def abridged(count: int, row: Callable[[int], Row], most: int) -> list[Row]:
    """The rows numbered below `count`. If they are more than `most`, one row stands for those in the middle."""
    if count <= most:
        return [row(number) for number in range(count)]
    kept = (most - 1) // 2
    first, last = [row(number) for number in range(kept)], [row(number) for number in range(count - kept, count)]
    return [*first, [f"({count - 2 * kept:,} more)", *[""] * (len(first[0]) - 1)], *last]


def _fitted(lines: Sequence[str]) -> str:
    """Long lines are wrapped, and control characters are spelt out so that a terminal does not obey them."""
    shown = ("".join(each if each.isprintable() else repr(each)[1:-1] for each in line) for line in lines)
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="    ", break_on_hyphens=False) for line in shown)
