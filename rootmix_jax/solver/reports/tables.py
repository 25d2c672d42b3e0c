"""A solution as a short table of asked against achieved, in text and in HTML."""

import html
from typing import Any

import numpy as np

from rootmix_jax.solver.reports.caller import without_skipped
from rootmix_jax.solver.status import Status

_MOST_ROWS_A_SPEC = 6
_HEADER = ("specification", "asked", "achieved", "")


def _summary(solution: Any) -> str:
    statuses = np.asarray(solution.status)
    if statuses.ndim:
        counts = zip(*np.unique(statuses, return_counts=True), strict=True)
        tally = ", ".join(f"{count} {Status(status).name}" for status, count in counts)
        return f"Solutions of batch shape {statuses.shape}: {tally}"
    parts = [
        f"relative information {solution.relative_information:.7g}"
        if solution._memory.correlation is not None
        else f"Fisher information {solution.fisher_information:.7g}"
        + ("" if solution.transform is None else " on the transformed scale"),
        f"max violation {solution.max_violation:.1e}",
        f"{solution.steps} steps",
        *(f"at {bound}" for bound in ("resolution", "reach") if getattr(solution, f"at_{bound}")),
    ]
    return f"Solution ({Status(int(statuses)).name}): {', '.join(parts)}"


def _notes(solution: Any) -> tuple[str, ...]:
    return () if solution.batch_shape else solution.notes


def _asked(lower: Any, upper: Any) -> str:
    if lower == upper:
        return f"{lower:.7g}"
    if np.isinf(lower) != np.isinf(upper):
        return f"<= {upper:.7g}" if np.isinf(lower) else f">= {lower:.7g}"
    return f"[{lower:.5g}, {upper:.5g}]"


def _rows(solution: Any, only_missed: bool) -> list[tuple[str, ...]]:
    if np.ndim(solution.status):
        return []
    solution, rows = without_skipped(solution), []
    for spec, achieved, is_missed in zip(
        solution.specs, solution.achieved, np.asarray(solution._memory.is_missed), strict=True
    ):
        if only_missed and not is_missed:
            continue
        achieved, mark = np.asarray(achieved), "missed" if is_missed else ""
        if spec.target is None:
            rows.append((spec.label(), "", f"{achieved:z.7g}", mark))
            continue
        lower, upper = (np.asarray(edge) for edge in spec.accepted())
        worst_first = np.argsort(-abs(achieved - np.clip(achieved, lower, upper)).ravel(), kind="stable")
        for position in np.sort(worst_first[:_MOST_ROWS_A_SPEC]):
            index = np.unravel_index(position, achieved.shape)
            name = spec.label() + (str([int(i) for i in index]) if index else "")
            rows.append((name, _asked(lower[index], upper[index]), f"{achieved[index]:z.7g}", mark))
        if achieved.size > _MOST_ROWS_A_SPEC:
            rows.append((f"  and {achieved.size - _MOST_ROWS_A_SPEC} more, no farther off", "", "", ""))
    return rows


def as_text(solution: Any, only_missed: bool = False) -> str:
    """The summary and the table, in aligned columns."""
    rows = _rows(solution, only_missed)
    rows = [_HEADER, *rows] if rows else []
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        f"{name:<{widths[0]}}  {asked:>{widths[1]}}  {achieved:>{widths[2]}}  {mark}".rstrip()
        for name, asked, achieved, mark in rows
    ]
    return "\n".join([_summary(solution), *lines, *(f"Note: {note}" for note in _notes(solution))])


def as_html(solution: Any) -> str:
    """The same as an HTML table. Labels are escaped, since they may come from the caller."""

    def row(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in _rows(solution, False))
    notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in _notes(solution))
    head = row("th", _HEADER) if body else ""
    return f"<table><caption>{html.escape(_summary(solution))}</caption>{head}{body}</table>{notes}"
