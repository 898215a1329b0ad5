"""Which part of the package solves a problem, by its targets, its family and its rule."""

import contextlib
from dataclasses import replace

import numpy as np

from mihs_dask import engine, levels, small, validation
from mihs_dask.accumulators.folds import Folds
from mihs_dask.errors import MemoryBudgetError
from mihs_dask.glm import fit as glm
from mihs_dask.glm.newton import Newton
from mihs_dask.hessian.model import Unresolved
from mihs_dask.hessian.penalties import PenaltyMatrix
from mihs_dask.matrices.block import Block
from mihs_dask.matrices.kernels.threads import at_most_blas_threads
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.planning.planner import Planner
from mihs_dask.regularization.rules import CV, LOO, Validation
from mihs_dask.report import Answer, Report
from mihs_dask.results.fit import Fit
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.runtime.progress import Progress
from mihs_dask.runtime.table import is_shuffled
from mihs_dask.solvers.direct import Direct
from mihs_dask.sources.source import Source
from mihs_dask.targets import wide
from mihs_dask.targets.gaps import Gaps
from mihs_dask.targets.spectral import Choice, Spectral

_MANY_TARGETS = 64  # from which a spectrum pays, unless the columns are four times as many
_MOST_COMPACT_ORDER = 1000  # beyond it, sparse or coded rows are quicker to solve for each fold


def run(sources: dict[str, Source], options: Options) -> Fit:
    fit = _run(sources, options)
    if not sources["A"].is_stand_in:
        return fit
    return replace(
        fit,
        x=fit.x[:0],
        stderr=None if fit.stderr is None else fit.stderr[:0],
        covariance=None if fit.covariance is None else fit.covariance[:0, :0],
        _identified=None if fit._identified is None else fit._identified[1:],
    )


def _run(sources: dict[str, Source], options: Options) -> Fit:
    if not levels.is_uncoded(sources["A"]) and (quick := small.solve(sources, options)):
        return quick[0]
    with Dataset(sources, options.scheduler) as dataset:
        options = _prepare(dataset, options)
        if dataset.sources is sources:
            return solve(dataset, options)
        quick = small.solve(dataset.sources, options)
        fit = quick[0] if quick else solve(dataset, options)
    return replace(fit, passes=fit.passes + 1)


def _prepare(dataset: Dataset, options: Options) -> Options:
    """Find the levels of any categories, which takes a pass."""
    dataset.keeps_downloads = options.cache in ("auto", "disk")
    if levels.is_uncoded(dataset.sources["A"]):
        dataset.sources, options = levels.encoded(dataset, options), replace(options)
        options.bind(dataset.sources)
    return options


def _less_offset(block: Block) -> Block:
    """A missing offset stays, so that an error names it."""
    offset = block.columns["offset"]
    finite = np.isfinite(offset)
    b = block.b - np.where(finite, offset, 0).astype(float)
    return block.with_columns(b=b, offset=np.where(finite, 0.0, offset))


def solve(dataset: Dataset, options: Options) -> Fit:
    """The dataset keeps its cache for the next solve."""
    before = dataset.passes
    with contextlib.ExitStack() as stack:
        # BLAS counts the cores that it may run on, but knows nothing of a CPU quota.
        stack.enter_context(at_most_blas_threads(dataset.executor.resources.client_cores)())
        dataset.progress = stack.enter_context(contextlib.closing(Progress(options.progress)))
        if "offset" in dataset.sources and options.family == "gaussian":
            stack.enter_context(dataset.transformed(_less_offset))
        if isinstance(options.penalty, str):
            options = replace(options, penalty=_standardized(dataset, options))
        fit = _route(dataset, options)
    return replace(fit, passes=dataset.passes - before)


def _standardized(dataset: Dataset, options: Options) -> PenaltyMatrix:
    if not dataset.sources["A"].profile.has_rows:  # refuse a Gram matrix that does not fit
        ones = PenaltyMatrix(np.ones(dataset.sources["A"].width))
        Planner(dataset, replace(options, penalty=ones, method=Direct("gram"))).first()
    return PenaltyMatrix(validation.variances(dataset, options, exact=True)[0])


def _is_plain(dataset: Dataset, options: Options) -> bool:
    """Whether a direct solve with classical errors gives all that is asked for."""
    special = options.precise or options.checkpoint is not None or options.observations is not None
    special |= options.cov != "classical" or "clusters" in dataset.sources
    special |= getattr(options.rule, "projected", False) or options.bounds is not None
    special |= options.penalty is not None and not options.has_ridge
    direct = options.method in (None, Direct()) and dataset.sources["A"].profile.has_rows
    return direct and not special and options.family == "gaussian"


def _is_wide(dataset: Dataset, options: Options) -> bool:
    A = dataset.sources["A"]
    wide = A.shape[0] is not None and A.shape[0] < A.width and options.penalty is None
    return wide and not is_shuffled(A)


def _has_many_targets(dataset: Dataset, options: Options) -> bool:
    A, k = dataset.sources["A"], dataset.sources["b"].width
    if not _is_wide(dataset, options):
        return k >= max(_MANY_TARGETS, A.width / 4)
    room = options.memory or dataset.executor.resources.client_memory
    fits = wide.COPIES * 16 * A.shape[0] * A.width < room
    return fits and k >= max(_MANY_TARGETS, A.shape[0] / 4) and not options.stats


def _route(dataset: Dataset, options: Options) -> Fit:
    if options.missing == "per-target":
        report, gaps = Report(dataset, options), Gaps(dataset, options, _is_plain(dataset, options))
        return _concluded(report, *gaps.solve(_route))
    folds = validation.folds_of(dataset, options) if isinstance(options.rule, CV) else None
    if once := _factored_once(dataset, options, folds):
        with contextlib.suppress(Unresolved):
            return _concluded(Report(dataset, options), once.solve(), once.plan)
    if isinstance(options.rule, Validation):
        choice = _validated(dataset, options, folds)
        fit = _route(dataset, replace(options, lam=choice.lam))
        return replace(fit, lam_at_limit=fit._labels.shaped(choice.at_limit), _curve=choice.curve)
    return (engine.solve if options.family == "gaussian" else glm.fit)(dataset, options)


def _concluded(report: Report, answer: Answer, plan: Plan) -> Fit:
    report.record(answer.lam, answer.error, answer.rss)
    return report.fit(answer, plan)


def _factored_once(
    dataset: Dataset, options: Options, folds: Folds | None
) -> Spectral | wide.Wide | None:
    """What solves for all targets, folds and values of ``lam`` from one factor, if that is best."""
    if not _is_plain(dataset, options):
        return None
    if _is_wide(dataset, options) and _has_many_targets(dataset, options):
        return wide.Wide(dataset, options, folds)
    return _spectral(dataset, options, folds)


def _spectral(dataset: Dataset, options: Options, folds: Folds | None) -> Spectral | None:
    """The plan to factor a tall ``A`` once, if that is the best way."""
    A = dataset.sources["A"]
    if _is_wide(dataset, options):
        return None
    if isinstance(options.rule, LOO):
        return Spectral(dataset, options, folds)
    refits_quickly = A.profile.is_compact and A.width > _MOST_COMPACT_ORDER
    if _has_many_targets(dataset, options) or (folds is not None and not refits_quickly):
        with contextlib.suppress(MemoryBudgetError):  # a sketch or conjugate gradients need less
            return Spectral(dataset, options, folds)
    return None


def _validated(dataset: Dataset, options: Options, folds: Folds | None) -> Choice:
    """The choice of ``lam`` alone, where another route makes the last solve."""
    A, alone = dataset.sources["A"], replace(options, method=None, stats=False, precise=False)
    by_kernel = _is_wide(dataset, options) and A.profile.has_columns
    if folds is None:
        return Spectral(
            wide.by_kernel(dataset, alone) if by_kernel else dataset, alone, None
        ).choose()
    least_squares = options.family == "gaussian" and options.bounds is None
    if least_squares and A.profile.has_rows and isinstance(options.method, Direct | None):
        by_kernel = by_kernel and not (A.profile.is_compact and A.shape[0] > _MOST_COMPACT_ORDER)
        with contextlib.suppress(MemoryBudgetError):
            rows = wide.by_kernel(dataset, alone) if by_kernel else dataset
            if spectral := _spectral(rows, alone, folds):
                return spectral.choose()
    return validation.refitted(dataset, options, folds)


def plan(sources: dict[str, Source], options: Options) -> Plan:
    if not levels.is_uncoded(sources["A"]) and (quick := small.plan(sources, options)):
        return quick
    with Dataset(sources, options.scheduler) as dataset:
        options, sources = _prepare(dataset, options), dataset.sources
        if quick := small.plan(sources, options):
            return quick
        if isinstance(options.penalty, str):
            options = replace(options, penalty=PenaltyMatrix(np.ones(sources["A"].width)))
        if options.missing == "per-target":
            return Gaps(dataset, options, _is_plain(dataset, options)).plan
        folds = Folds(options.rule.n_folds, 0) if isinstance(options.rule, CV) else None
        if once := _factored_once(dataset, options, folds):
            return once.plan
        reasons: tuple[str, ...] = ()
        if isinstance(options.rule, Validation):
            options = replace(options, lam=np.ones(sources["b"].width))
            reasons = ("This is the last solve. Choosing lam takes further passes.",)
        if options.family == "gaussian":
            found = Planner(dataset, options).first().plan
        else:
            found = glm.plan_of(Newton(dataset, options))
        return replace(found, reasons=found.reasons + reasons)
