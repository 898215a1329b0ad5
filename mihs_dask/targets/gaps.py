"""Each target on the rows where it is present. Targets with the same gaps share a factor."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.accumulators.gaps import GapSums, Patterns, Whitening
from mihs_dask.errors import InputError
from mihs_dask.inference.statistics import MOST_COVARIANCE_ENTRIES
from mihs_dask.matrices.block import Block
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.protocol import EPS, GRADED_RATIO, Array, dot, grading, norms, ratio
from mihs_dask.report import Answer
from mihs_dask.results.fit import Fit
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.sources.targets import some_targets
from mihs_dask.targets.batches import Batches, Collected
from mihs_dask.targets.hessian import Hessian
from mihs_dask.targets.spectral import answer_of

_MOST_COLUMNS = 64  # up to which the factors of all patterns are made at once
_CLEAR, _NULL = 1e-7, 1e-12  # eigenvalues of a pattern's whitened Gram matrix, over its trace
_FIELDS = (
    "x",
    "intercept",
    "lam",
    "dof",
    "stderr",
    "intercept_stderr",
    "r2",
    "_test_dof",
    "_identified",
)


def _times(matrices: Array, columns: Array) -> Array:
    return np.einsum("kij,jk->ik", matrices, columns)


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def _without_targets(block: Block) -> Block:
    return block.with_columns(b=None)


class _AllPatterns:
    """Few columns and a given ``lam``. In a basis that whitens all rows, a Gram matrix will do."""

    def __init__(self, hessian: Hessian, with_covariance: bool) -> None:
        self._hessian, self._options, pencil = hessian, hessian.options, hessian.pencil
        self._basis, self._penalty = (
            pencil.basis / pencil.fit.T**0.5,
            (pencil.penalty / pencil.fit)[:, 0],
        )
        self._constant = hessian.form.intercept / hessian.counts.weight**0.5
        self._with_covariance = with_covariance

    def _factor(self, grams: Array, lam: Array, rows: Array) -> tuple[Array, ...]:
        """For each pattern: the inverse, the means, the centred Gram matrix, and its condition.

        That is infinite where it leaves the rank in doubt.
        """
        r, weight = len(self._penalty), grams[:, -1, -1].real
        means = grams[:, -1, :-1] / np.where(weight > 0, weight, 1.0)[:, None]
        centred = (
            grams[:, :-1, :-1] - weight[:, None, None] * means.conj()[:, :, None] * means[:, None]
        )
        scale = np.sqrt(np.einsum("kii->k", grams).real[:, None] + lam[:, None] * self._penalty)
        scale = np.where(scale > 0, scale, 1.0)[:, :, None]
        matrix = centred + lam[:, None, None] * np.diag(self._penalty)
        values, vectors = np.linalg.eigh(matrix / scale / _adjoint(scale))
        kept, vectors = values > _NULL, vectors / scale
        inverse = vectors / np.where(kept, values, np.inf)[:, None] @ _adjoint(vectors)
        condition = 1 / np.where(kept, values, 1.0).min(axis=1, initial=1.0)
        rank = kept.sum(axis=1)
        # With too few rows the null space is certain, and the shortest solution has no part in it.
        short = (rank < r) & (rank == rows - self._hessian.form.intercept) & (lam == 0)
        null = self._basis @ (vectors * ~kept[:, None])[short]
        sizes = np.maximum(np.linalg.norm(null, axis=1, keepdims=True), 1e-300)
        removal = np.linalg.pinv(null / sizes) / _adjoint(sizes) @ self._basis
        inverse[short] -= (vectors * ~kept[:, None])[short] @ removal @ inverse[short]
        sure = ((rank == r) | short) & (condition < 1 / _CLEAR)
        sure &= ~short | (self._penalty.max(initial=0.0) < 1e12 * self._penalty.min(initial=np.inf))
        return inverse, means, centred, np.where(sure, condition, np.inf), rank == r

    def solve(
        self, dataset: Dataset, patterns: Patterns, lam: Array
    ) -> tuple[Array, dict[str, Any]]:
        """Which targets it has solved, and the results of all."""
        hessian, constant, (rows, weight) = self._hessian, self._constant, patterns.marks[:2]
        keys = np.column_stack([patterns.marks[2:].T, lam])
        _, chosen, group = np.unique(_as_bytes(keys), return_index=True, return_inverse=True)
        level = patterns.sums / np.where(weight > 0, weight, 1.0) * hessian.form.intercept
        whitening = Whitening(hessian.counts.centre, self._basis, constant, level)
        sums = dataset.fold(partial(GapSums, whitening, chosen), label="Gram matrices")
        grams = sums.grams.reshape(len(chosen), len(sums.cross), -1)
        factors = self._factor(grams, lam[chosen], rows[chosen])
        inverse, means, centred, condition, full = (part[group] for part in factors)
        pivot, total = np.where(weight * constant > 0, weight * constant**2, np.inf), sums.squares
        y, solved = np.zeros_like(sums.cross), (rows > 0) & np.isfinite(condition)
        for refined in (False, True):
            cross = sums.cross[:-1] - means.T.conj() * sums.cross[-1]
            step = _times(inverse, cross - lam * self._penalty[:, None] * y[:-1])
            y = y + np.vstack([step, sums.cross[-1] / pivot - (means.T * step).sum(axis=0)])
            rss = sums.squares - np.abs(sums.cross[-1]) ** 2 / pivot
            rss = rss - dot(step, 2 * cross - _times(centred, step))
            blur = 10 * EPS * np.where(solved, condition, 0.0)
            if (
                refined
                or not ((rss < 1e6 * blur * total) | (blur > self._options.tol / 100))[solved].any()
            ):
                break
            sums = dataset.fold(
                partial(GapSums, replace(whitening, guess=y), chosen[:0]), label="gradient"
            )
        x, rss, mean = self._basis @ y[:-1], np.maximum(rss, 0.0), hessian.counts.centre.mean_a
        # The whitened rows carry the rounding of A's, as the factor of a QR would.
        scale, reach = hessian.summary.scale[:, None], norms(self._basis)
        gain = np.abs(np.einsum("kii->ik", inverse)) * (weight / hessian.counts.weight)
        of_rows = norms((norms(scale * self._basis) * reach)[:, None] * gain) * np.sqrt(rss)
        of_x = norms(reach[:, None] * np.sqrt(gain)) * (norms(scale * x) + np.sqrt(total))
        error = ratio(4 * EPS * (of_rows + of_x), norms(x)) + blur ** (1 + refined)
        shares = inverse @ centred
        found = {"x": x, "intercept": level + constant * y[-1] - mean @ x, "lam": lam, "rss": rss}
        found |= {"error": error, "dof": np.einsum("kii->k", shares).real, "size": np.sqrt(total)}
        if self._options.stats:
            spare = rows - hessian.form.intercept - found["dof"]
            noise = np.where(spare > 1e-6, ratio(rss, spare), np.nan)
            middle = noise[:, None, None] * shares @ _adjoint(inverse)
            covariance = (self._basis @ middle @ self._basis.conj().T).transpose(1, 2, 0)
            own = (mean @ self._basis)[:, None] + constant * means.T
            variance = dot(own.conj(), _times(middle, own.conj())) + ratio(noise, weight)
            found |= {
                "stderr": np.sqrt(np.abs(np.einsum("iik->ik", covariance))),
                "intercept_stderr": np.sqrt(np.abs(variance)) if hessian.form.intercept else None,
                "covariance": covariance if self._with_covariance else None,
                "r2": np.where(total > 0, 1 - ratio(rss, total), 1.0),
                "_test_dof": spare,
                "_identified": np.broadcast_to(full, (len(x) + 1, len(full))),
            }
        return solved, found


def _as_bytes(rows: Array) -> Array:
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]


def _fields(fit: Fit, k: int, with_covariance: bool) -> dict[str, Any]:
    values = {name: getattr(fit, name) for name in (*_FIELDS, *["covariance"] * with_covariance)}
    values |= {"rss": np.square(fit.residual_norm), "at_limit": fit.lam_at_limit}
    values["error"] = np.full(np.shape(fit.lam), fit.error_estimate)
    axes = np.ndim(fit.lam)
    return {
        name: np.reshape(v, (*np.shape(v)[: np.ndim(v) - axes], k))
        for name, v in values.items()
        if v is not None
    }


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

    def _small(self, with_covariance: bool) -> tuple[Hessian | None, _AllPatterns | None]:
        if not self._at_once:
            return None, None
        first = self._batches.of(np.arange(1))
        with first.transformed(_without_targets):
            form = replace(self._options.spec(first), targets=0)
            hessian = Hessian(first, self._options, form, None, try_gram=False)
        self._dataset.passes += first.passes
        usable = hessian.pencil_solves and not hessian.fades
        if hessian.model.null is not None:  # the basis then mixes large and small columns
            usable &= not self._options.stats and grading(hessian.summary.scale) <= GRADED_RATIO
        return hessian, _AllPatterns(hessian, with_covariance) if usable else None

    def solve(self, solve: Callable[[Dataset, Options], Fit]) -> tuple[Answer, Plan]:
        """``solve`` fits the targets of one pattern."""
        dataset, options, b = self._dataset, self._options, self._dataset.sources["b"]
        collected, marks = Collected(b.width), Collected(b.width)
        with_covariance = dataset.sources["A"].width ** 2 * b.width <= MOST_COVARIANCE_ENTRIES
        hessian, small = self._small(with_covariance)

        def work(part: Dataset, targets: Array) -> None:
            make = partial(Patterns, len(targets), options.spec(part).dtype)
            patterns, solved = part.fold(make, label="gaps"), np.zeros(len(targets), bool)
            if small is not None:
                solved, found = small.solve(part, patterns, options.lam[targets])
                collected.put(
                    targets[solved], {n: v[..., solved] for n, v in found.items() if v is not None}
                )
            marks.put(targets, {"marks": patterns.marks, "left": ~solved & (patterns.marks[0] > 0)})

        self._batches.each(work)
        if not marks.arrays["marks"][0].any():
            raise InputError("Nothing is left to fit: no target is present in any complete row.")
        left, fits = np.flatnonzero(marks.arrays["left"]), []
        group = np.unique(_as_bytes(marks.arrays["marks"][2:, left].T), return_inverse=True)[1]
        order = np.argsort(group, kind="stable")
        for targets in (
            np.split(left[order], np.flatnonzero(np.diff(group[order])) + 1) if len(left) else ()
        ):
            part = dataset.sibling(dataset.sources | {"b": some_targets(b, targets)})
            try:
                fit = solve(part, options.for_targets(targets))
            except InputError as error:
                name = b.names_or_positions[targets[0]]
                raise InputError(f"On the rows of target {name!r}: {error}") from None
            collected.put(targets, _fields(fit, len(targets), with_covariance))
            dataset.passes += part.passes
            fits.append((fit.status, fit.plan, fit.n_rows + fit.n_dropped))
        answer = answer_of(collected, options.tol)
        answer.status = next((status for status, *_ in fits if not status.converged), answer.status)
        if hessian is not None:
            answer.rank, answer.sizes = hessian.model.rank, hessian.summary.scale
        total = fits[0][2] if hessian is None else hessian.counts.rows + hessian.counts.dropped
        most = int(marks.arrays["marks"][0].max())
        answer.rows = most, total - most
        return answer, self.plan if self._at_once else fits[0][1]
