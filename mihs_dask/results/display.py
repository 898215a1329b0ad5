"""A fit as text, and as HTML in notebooks."""

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mihs_dask.errors import printable
from mihs_dask.results import coefficients, description
from mihs_dask.results.record import FitRecord

_MOST_TARGETS, _MOST_GROUPS = 100, 12
_MOST_IN_NOTEBOOKS = 300  # rows that a fit shows unasked
_TITLES = {"estimate": "coefficient", "std_error": "std error", "t": "t", "p": "p"}
_TITLES |= {"lower": "2.5 %", "upper": "97.5 %"}
_DIGITS = {"t": 4, "p": 3}
_LEFT = ' style="text-align: left"'


class Text(str):
    """Text that shows as itself at a prompt, and as its tables in a notebook."""

    _html: str

    @classmethod
    def of(cls, text: str, as_html: str) -> Self:
        made = cls(text)
        made._html = as_html
        return made

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


@dataclass(frozen=True)
class _Facts:
    rows: dict[str, str]

    def text(self) -> str:
        return "\n".join(f"{name:<18}{value}" for name, value in self.rows.items())

    def html(self) -> str:
        escaped = ((html.escape(name), html.escape(value)) for name, value in self.rows.items())
        rows = (
            f"<tr><th{_LEFT}>{name}</th><td{_LEFT}>{value}</td></tr>" for name, value in escaped
        )
        return f"<table>{''.join(rows)}</table>"


@dataclass(frozen=True)
class _Table:
    """A row has its name, some numbers, and a remark that takes the rest of it."""

    caption: str
    titles: list[str]
    rows: list[tuple[str, list[str], str]]

    def text(self) -> str:
        width = max((len(name) for name, _, _ in self.rows), default=0)
        lines = [self.caption] * bool(self.caption)
        for name, cells, remark in [("", self.titles, ""), *self.rows] if self.titles else ():
            line = f"{name:<{width}}" + "".join(f" {cell:>12}" for cell in cells)
            lines.append((f"{line}   {remark}" if name else remark or line).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        head = "".join(f"<th>{html.escape(title)}</th>" for title in ["", *self.titles])
        body = []
        for name, cells, remark in self.rows:
            numbers = "".join(f"<td>{cell}</td>" for cell in cells)
            span = max(1, len(self.titles) - len(cells))
            rest = f'<td colspan="{span}"{_LEFT}>{html.escape(remark)}</td>' * bool(remark)
            body.append(f"<tr><th{_LEFT}>{html.escape(name)}</th>{numbers}{rest}</tr>")
        caption = f"<caption>{html.escape(self.caption)}</caption>" * bool(self.caption)
        return (
            f"<table>{caption}<thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody></table>"
        )


def _joined(parts: Sequence[_Facts | _Table]) -> Text:
    return Text.of("\n\n".join(part.text() for part in parts), "".join(p.html() for p in parts))


def overview(fit: FitRecord) -> str:
    return _Facts(
        description.of_the_solve(fit, with_problem=True) | description.of_quality(fit)
    ).text()


def _tables(fit: FitRecord, most_rows: int | None) -> Iterator[_Table]:
    table, terms = coefficients.table(fit, 0.95), coefficients.terms(fit)
    rows, remarks = coefficients.shown(fit)
    if most_rows is not None and len(rows) > most_rows:
        rows, remarks[rows[most_rows - 1]] = rows[:most_rows], "… and more; see summary()"
    titles = {key: title for key, title in _TITLES.items() if key in table}
    if "t" in titles and (coefficients.test_dof(fit) >= coefficients.NORMAL_DOF).all():
        titles["t"] = "z"
    most = _MOST_GROUPS if fit._labels.by else _MOST_TARGETS
    most = most if most_rows is None else min(most, max(1, most_rows // max(1, len(rows))))
    kind = "group" if fit._labels.by else "class" if fit._labels.family.has_classes else "target"
    targets, count = coefficients.column_titles(fit, most), np.size(fit.intercept)
    for j, target in enumerate(targets if rows else ()):
        shown = []
        for i in rows:
            note = table["note"][i, j] if "note" in table else ""
            keys = list(titles)[: int(note == coefficients.NO_ERROR) if note else None]
            cells = [f"{table[key][i, j]:.{_DIGITS.get(key, 6)}g}" for key in keys]
            shown += [
                (printable(terms[i]), cells, note),
                *([("", [], remarks[i])] if i in remarks else []),
            ]
        yield _Table(f"{kind} {printable(target)}" * (fit.x.ndim > 1), [*titles.values()], shown)
    if count > len(targets):
        kinds = "classes" if kind == "class" else f"{kind}s"
        yield _Table(f"… and {count - len(targets)} more {kinds}", [], [])


def summary(fit: FitRecord, is_brief: bool = False) -> Text:
    """A solve that failed says so first."""
    model = _Facts(description.of_the_model(fit) | description.of_quality(fit))
    parts: list[_Facts | _Table] = [model, *_tables(fit, _MOST_IN_NOTEBOOKS if is_brief else None)]
    solve = _Facts(description.of_the_solve(fit, with_problem=False))
    return _joined([*parts, solve] if fit.converged else [solve, *parts])
