"""Tables for a paper: a row for each policy, and a column for each measure in each scenario."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.report import escape, estimates, labels
from jaxcache.report.dataset import Results, as_dataset, other_axes
from jaxcache.report.measures import formula, is_share

_MOST_COLUMNS = 100


class _Cell(NamedTuple):
    numbers: list[str]  # The mean, and the half-width. Either may be missing.
    best: bool
    tied: bool


class _Column(NamedTuple):
    heads: dict[str, str]  # The column's value on each axis.
    measure: str
    cells: list[_Cell]


class _Row(NamedTuple):
    label: str
    learner: bool
    cells: list[_Cell]


def to_latex(
    results: Results,
    measures: str | Sequence[str] = ("efficiency", "write_ratio"),
    *,
    digits: int | None = None,
    lower_is_better: str | Sequence[str] = (),
) -> str:
    """A LaTeX `tabular` of means with 95% intervals, which needs no package.

    In each column the best learner is bold, and a dagger marks the learners that a paired test
    cannot tell from it. References, such as `Informed` and eviction rules, are in italics.

    Args:
        results: what `summarize` takes.
        measures: one or several of `summarize`'s measures, or of the Dataset's variables.
        digits: how many decimals to show. By default that follows the size of the numbers.
        lower_is_better: those of your own variables in which the best is the lowest.

    Returns:
        The table. Its first line is a comment that explains the marks.

    Raises:
        InputError: if a measure is unknown, or one would fill over 100 columns.
    """
    columns, rows, note = _table(as_dataset(results), measures, digits, lower_is_better)
    body = [
        [
            escape.latex(row.label) if row.learner else rf"\textit{{{escape.latex(row.label)}}}",
            *map(_latex_cell, row.cells),
        ]
        for row in rows
    ]
    lines = [f"% {note}", rf"\begin{{tabular}}{{l{'r' * len(columns)}}}", r"\hline"]
    for part in (_latex_headings(columns), body):
        lines += [" & ".join(cells) + r" \\" for cells in part]
        lines.append(r"\hline")
    return "\n".join([*lines, r"\end{tabular}", ""])


def to_markdown(
    results: Results,
    measures: str | Sequence[str] = ("efficiency", "write_ratio"),
    *,
    digits: int | None = None,
    lower_is_better: str | Sequence[str] = (),
) -> str:
    """The table of `to_latex` in Markdown, with a note below it on how to read it.

    It takes the same arguments.
    """
    columns, rows, note = _table(as_dataset(results), measures, digits, lower_is_better)
    in_corner = len({column.measure for column in columns}) == 1 and bool(columns[0].heads)
    heads = [columns[0].measure if in_corner else "Policy"]
    for column in columns:
        settings = [f"{axis} = {value}" for axis, value in column.heads.items()]
        heads.append(", ".join(settings if in_corner else [column.measure, *settings]))
    body = [
        [
            escape.markdown(row.label) if row.learner else f"*{escape.markdown(row.label)}*",
            *map(_markdown_cell, row.cells),
        ]
        for row in rows
    ]
    return f"{markdown_grid(list(map(escape.markdown, heads)), body)}\n\n{note}\n"


def markdown_grid(heads: list[str], rows: list[list[str]]) -> str:
    """A Markdown table of cells that are already Markdown."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [heads, ["---"] * len(heads), *rows])


def _markdown_cell(cell: _Cell) -> str:
    value = " ± ".join(cell.numbers).replace("-", "−")
    if cell.best:
        return f"**{value}**"
    return f"{value} †" if cell.tied else value or "–"


def _latex_cell(cell: _Cell) -> str:
    value = r" \pm ".join(cell.numbers).replace(",", "{,}")
    if cell.best:
        return rf"$\mathbf{{{value}}}$"
    if cell.tied:
        return rf"${value}\rlap{{$^\dagger$}}$"
    return f"${value}$" if value else "--"


def _latex_headings(columns: list[_Column]) -> Iterator[list[str]]:
    """A row for each axis. Neighbours share a heading if they agree in it and in all above it."""
    axes = list(columns[0].heads)
    if len({column.measure for column in columns}) == 1:
        firsts = ["" if axes else "Policy", *axes]
        heads = [(column.measure, *column.heads.values()) for column in columns]
    else:
        firsts = [*axes, "Policy"]
        heads = [(*column.heads.values(), column.measure) for column in columns]
    for depth, first in enumerate(firsts, 1):
        row = [escape.latex(first)]
        for head, same in itertools.groupby(head[:depth] for head in heads):
            row.append(rf"\multicolumn{{{len(list(same))}}}{{c}}{{{escape.latex(head[-1])}}}")
        yield row


def _table(
    results: xr.Dataset,
    measures: str | Sequence[str],
    digits: int | None,
    lower_is_better: str | Sequence[str],
) -> tuple[list[_Column], list[_Row], str]:
    digits = None if digits is None else checks.whole("digits", digits, 0, 12)
    names = np.ravel(measures).tolist()
    losses = np.ravel(lower_is_better).tolist()
    if not names:
        raise InputError("measures is empty. Give at least one, such as 'efficiency'.")
    for name in losses:
        if name not in names:
            raise InputError(
                f"lower_is_better has {name!r}, which is not in the table. Give some of {names}."
            )
    groups = [list(_columns(results, name, digits, name in losses)) for name in names]
    if len({tuple(group[0].heads) for group in groups}) > 1:
        raise InputError(f"The measures {names} have different axes. Make a table for each.")

    columns = list(itertools.chain(*zip(*groups, strict=True)))
    learners = results.learner.broadcast_like(results.policy).values
    rows = [
        _Row(label, learners[index], [column.cells[index] for column in columns])
        for index, label in enumerate(labels.policies(results))
    ]
    return columns, rows, _note(results, rows)


def _note(results: xr.Dataset, rows: list[_Row]) -> str:
    runs = results.efficiency.count("experiment").values
    count = labels.span(runs[runs > 0].min(initial=runs.max()), runs.max())
    cells = [cell for row in rows for cell in row.cells]
    replayed = estimates.is_replayed(results).any()
    sentences = [f"Means of {count} experiments." if runs.max() > 1 else "One experiment."]
    if replayed or runs.max() > 1:
        blocks = estimates.count_blocks(results).values if replayed else np.zeros(0)
        sentences.append(labels.intervals(blocks))
    if any(cell.best for cell in cells):
        sentences.append("The best learner is in bold.")
    if any(cell.tied for cell in cells):
        sentences.append(
            "A dagger marks those that a paired test at the 5% level, which allows for that "
            "choice, cannot tell from it."
        )
    if not all(row.learner for row in rows):
        sentences.append("Rows in italics are references, not learners.")
    return " ".join(sentences)


def _columns(results: xr.Dataset, name: str, digits: int | None, loss: bool) -> Iterator[_Column]:
    mean, half = estimates.estimate(results, name)
    axes = other_axes(mean)
    varied = [axis for axis in axes if mean.sizes[axis] > 1]
    count = mean.size // mean.sizes["policy"]
    if count > _MOST_COLUMNS:
        raise InputError(
            f"The table would have {count:,} columns. Select fewer: results.isel({varied[0]}=0)."
        )

    compared = "efficiency" if name == "difference" else name
    known = formula(results, compared)
    best = estimates.best(results, compared, loss or bool(known and known.lower_is_better))
    behind = estimates.estimate(results, compared, best)
    is_best = xr.DataArray(np.arange(mean.sizes["policy"]), dims="policy") == best.policy
    bold = is_best & results.learner & mean.notnull()
    tied = (abs(behind.mean) <= behind.half.fillna(0)) & results.learner & ~is_best

    scale = 100 if is_share(results, name) else 1
    if digits is None:  # Two decimals in a percentage, or four figures in the largest number.
        largest = np.abs(mean.values[np.isfinite(mean.values)]).max(initial=0) or 1
        digits = 2 if scale == 100 else max(0, 3 - int(np.floor(np.log10(largest))))
    parts = [part.transpose(*axes, "policy").values for part in (mean, half, bold, tied)]
    title = labels.final_name(results, name)
    for at in np.ndindex(parts[0].shape[:-1]):
        cells = []
        for *values, is_bold, is_tied in zip(*(part[at] for part in parts), strict=True):
            numbers = [f"{scale * value:z,.{digits}f}" for value in values if np.isfinite(value)]
            cells.append(_Cell(numbers, bool(is_bold), bool(is_tied)))
        heads = {
            labels.name(axis): escape.one_line(mean[axis].values[index])
            for axis, index in zip(axes, at, strict=True)
            if axis in varied
        }
        yield _Column(heads, title, cells)
