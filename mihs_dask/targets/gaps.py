"""Each target on the rows where it is present. Targets with the same gaps share a factor."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.accumulators.gaps import LevelCounts, Patterns
from mihs_dask.errors import InputError, quoted, warn
from mihs_dask.inference.statistics import MOST_COVARIANCE_ENTRIES
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.protocol import Array
from mihs_dask.report import Answer
from mihs_dask.results.fit import Fit
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.sources.source import Source
from mihs_dask.sources.targets import some_targets
from mihs_dask.targets.batches import Batches, Collected
from mihs_dask.targets.hessian import Hessian, TooFewFolds, without_targets
from mihs_dask.targets.patterns import AllPatterns, as_bytes
from mihs_dask.targets.spectral import answer_of

_MOST_COLUMNS = 64  # up to which the factors of all patterns are made at once
_FIELDS = ("x", "intercept", "lam", "dof")
_STATISTICS = ("stderr", "intercept_stderr", "r2", "_test_dof", "_identified")


def _groups(targets: Array, hashes: Array) -> list[Array]:
    group = np.unique(as_bytes(hashes), return_inverse=True)[1]
    order = np.argsort(group, kind="stable")
    return np.split(targets[order], np.flatnonzero(np.diff(group[order])) + 1) if len(order) else []


def _fields(fit: Fit, k: int, with_covariance: bool) -> dict[str, Any]:
    values = {name: getattr(fit, name) for name in (*_FIELDS, *_STATISTICS)}
    values["covariance"] = fit.covariance if with_covariance else None
    values |= {"rss": np.square(fit.residual_norm), "at_limit": fit.lam_at_limit}
    values["error"] = np.full(np.shape(fit.lam), fit.error_estimate)
    axes = np.ndim(fit.lam)
    return {
        name: np.reshape(v, (*np.shape(v)[: np.ndim(v) - axes], k))
        for name, v in values.items()
        if v is not None
    }


def _lacks_a_level(dataset: Dataset, encoding: Any) -> Array:
    """Whether each target has rows, but none at some level. It takes a pass."""
    make = partial(LevelCounts, dataset.sources["A"].width, dataset.sources["b"].width)
    counts = dataset.fold(make, label="levels").counts
    lacks = np.zeros(counts.shape[1], bool)
    for columns, dropped in zip(encoding.profile.factors, encoding.dropped, strict=True):
        found = counts[columns.start : columns.stop]
        lacks |= (found == 0).any(axis=0) | (bool(dropped) & (found.sum(axis=0) == counts[-1]))
    return lacks & (counts[-1] > 0)


def _warn_of(b: Source, targets: Any, finding: str) -> None:
    if len(targets):
        first = b.names_or_positions[min(targets)]
        warn(f"{len(targets)} target(s), first {quoted(first)}, {finding}.")


class Gaps:
    def __init__(self, dataset: Dataset, options: Options, plain: bool) -> None:
        """``plain`` says that no option asks for more than a direct solve and classical errors."""
        self._dataset, self._options, d = dataset, options, dataset.sources["A"].width
        self._at_once = plain and options.rule is None and d <= _MOST_COLUMNS
        if self._at_once:
            self._batches = Batches(dataset, options, 10 * (d + 2) ** 2 / d, 0)
        else:  # each pattern has a plan of its own
            self._batches = Batches(dataset, options, 0, 0, factors=False)

    @property
    def plan(self) -> Plan:
        return self._batches.plan

    def _small(self, with_covariance: bool) -> tuple[Hessian | None, AllPatterns | None]:
        if not self._at_once:
            return None, None
        first = self._batches.of(np.arange(1))
        with first.transformed(partial(without_targets, False)):
            form = replace(self._options.spec(first), targets=0)
            hessian = Hessian(first, self._options, form, None, try_gram=False)
        self._dataset.passes += first.passes
        return hessian, AllPatterns(hessian, with_covariance) if AllPatterns.suits(
            hessian
        ) else None

    def solve(self, solve: Callable[[Dataset, Options], Fit]) -> tuple[Answer, Plan]:
        """``solve`` fits the targets of one pattern."""
        dataset, options, b = self._dataset, self._options, self._dataset.sources["b"]
        collected, marks = Collected(b.width), Collected(b.width)
        with_covariance = dataset.sources["A"].width ** 2 * b.width <= MOST_COVARIANCE_ENTRIES
        hessian, small = self._small(with_covariance)
        encoding = dataset.sources["A"].decoder

        def work(part: Dataset, targets: Array) -> None:
            make = partial(Patterns, len(targets), options.spec(part).dtype)
            patterns, solved = part.fold(make, label="gaps"), np.zeros(len(targets), bool)
            if small is not None:
                solved, found = small.solve(part, patterns, options.lam[targets])
                collected.put(
                    targets[solved], {n: v[..., solved] for n, v in found.items() if v is not None}
                )
            marks.put(targets, {"marks": patterns.marks, "left": ~solved & (patterns.marks[0] > 0)})
            if encoding is not None:
                marks.put(targets, {"lacks": _lacks_a_level(part, encoding)})

        self._batches.each(work)
        if encoding is not None:
            finding = (
                "have no row at some level of a category, so their predictions for it are void"
            )
            _warn_of(b, np.flatnonzero(marks.arrays["lacks"]), finding)
        if not marks.arrays["marks"][0].any():
            raise InputError("Nothing is left to fit: no target is present in any complete row.")
        left, fits = np.flatnonzero(marks.arrays["left"]), []
        unfitted: list[int] = []
        for targets in _groups(left, marks.arrays["marks"][2:, left].T):
            part = dataset.sibling(dataset.sources | {"b": some_targets(b, targets)})
            try:
                fit = solve(part, options.for_targets(targets))
            except TooFewFolds:
                if len(unfitted) + len(targets) == np.count_nonzero(marks.arrays["marks"][0]):
                    raise
                unfitted += targets.tolist()
                continue
            except InputError as error:
                name = b.names_or_positions[targets[0]]
                raise InputError(f"On the rows of target {quoted(name)}: {error}") from None
            collected.put(targets, _fields(fit, len(targets), with_covariance))
            if getattr(options.rule, "lams", None):  # the same for all patterns
                collected.put(targets, {"curve": fit._curve})
            dataset.passes += part.passes
            fits.append((fit.status, fit.plan, fit.n_rows + fit.n_dropped))
        _warn_of(b, unfitted, "have all their rows in one fold, and give NaN")
        answer = answer_of(collected, options.tol)
        answer.status = next((status for status, *_ in fits if not status.converged), answer.status)
        if hessian is not None:
            answer.rank, answer.sizes = hessian.model.rank, hessian.summary.scale
        total = fits[0][2] if hessian is None else hessian.counts.rows + hessian.counts.dropped
        most = int(marks.arrays["marks"][0].max())
        answer.rows = most, total - most
        return answer, self.plan if self._at_once else fits[0][1]
