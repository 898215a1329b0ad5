"""The designs that could solve a problem, for a given method or for any."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mihs_dask.errors import InputError
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.slabs import slab_requests
from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.linalg.hessian.build import LARGE
from mihs_dask.linalg.matrices.sketches import SKETCHES
from mihs_dask.linalg.protocol import Request
from mihs_dask.solvers.abilities import Traits
from mihs_dask.solvers.base import Design, Method
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.mihs import MIHS, DualMIHS
from mihs_dask.solvers.primal_dual import PrimalDualMIHS

# Sketch sizes, as multiples of the statistical dimension.
_MULTIPLES = (2.5, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96)
_SMALLEST_SKETCH = 64
_MOST_FLOAT32_TERMS = 4096  # in an entry of a float32 sketch, whose rounding error grows with them


@dataclass
class FailedAttempts:
    """What failed attempts rule out."""

    attempts: int = 0
    gram_failed: bool = False
    aab_failed: bool = False
    krylov_failed: bool = False
    float32_failed: bool = False
    sketches_failed: int = 0
    least_size: int = 0
    least_slab_size: int = 0


def wants_dual(problem: Problem) -> bool:
    objective, settings, A = problem.objective, problem.settings, problem.A
    forms = settings.method._traits.forms if settings.method else ("primal", "dual")
    # At lam = 0 the dual form would give the least penalty, not the least norm.
    mixed = objective.penalty is not None and objective.lam.any() and not objective.has_ridge
    if forms == ("dual",) and mixed:
        raise InputError("With a penalty, method='dual' needs lam > 0 for all targets or for none.")
    if len(forms) == 1 or not A.profile.has_columns:
        return forms == ("dual",)
    if settings.precise or settings.stats or objective.needs_factor or mixed:
        return False
    return problem.minimising(penalty=None).is_wide and 2 * objective.free_columns < A.shape[0]


def krylov_design(work: Workload) -> Design:
    return Design(Krylov(), Request("diagonal", seed=work.settings.seed))


def _methods(work: Workload, failures: FailedAttempts) -> list[Method]:
    """Those with a dense model, unless one is asked for. The planner weighs `Krylov` apart."""
    objective, settings = work.objective, work.settings
    if settings.method is not None:
        return [settings.method]
    if objective.has_l1:  # the second works on sets of columns
        return [Direct(), Krylov()]
    # Standard errors need an exact factor anyway.
    exact = settings.stats and objective.is_gaussian
    if objective.bounds is not None or (
        exact and (work.profile.has_rows or not failures.gram_failed)
    ):
        return [Direct()]
    methods: list[Method] = [Direct(), DualMIHS() if work.dual else MIHS()]
    if objective.penalised and not (objective.rule and objective.rule.projected):
        methods.append(PrimalDualMIHS())
    return methods


def designs(work: Workload, dof: float, failures: FailedAttempts) -> Iterator[Design]:
    for method in _methods(work, failures):
        by_gram = method == Direct("gram")  # QR then only takes over
        for kind in method._traits.summaries:
            if kind in SKETCHES:
                yield from _sketched(method, kind, work, dof, failures)
            elif kind == "diagonal" and not failures.krylov_failed:
                yield Design(method, Request(kind, seed=work.settings.seed))
            elif (kind == "gram" and not failures.gram_failed) or (
                kind == "qr" and work.profile.has_rows and (failures.gram_failed or not by_gram)
            ):
                yield Design(method, Request(kind), work.dual)


def _sizes(traits: Traits, work: Workload, dof: float) -> list[int]:
    given = traits.sketch_size
    if given is not None:
        if given <= work.order and not work.objective.penalised:
            raise InputError(
                f"sketch_size is {given}; at lam = 0 it must exceed {work.order}, the number of "
                f"{'rows' if work.dual else 'columns'}. Use at least {3 * work.order}."
            )
        if not work.dual and given <= (free := work.objective.free_columns):
            raise InputError(
                f"sketch_size is {given}; it must exceed {free}, the number of columns without a "
                f"penalty. Use at least {3 * free}."
            )
        return [int(given)]
    if traits.sketch_judges:  # it must do so alike everywhere
        return [8 * max(work.order, _SMALLEST_SKETCH)]
    least = traits.least_multiple
    if work.objective.searching:  # the dimension that it arrives at may be above the guess
        least = max(least, 3 if dof >= work.order >= LARGE else 4)
    smallest = _SMALLEST_SKETCH * max(1, least)
    sizes = [max(round(k * dof), smallest) for k in _MULTIPLES if k >= least]
    # A sketch that is not much shorter than the data is no longer worth its memory.
    return sorted({size for size in sizes if size <= max(work.length / 3, 8 * dof, sizes[0])})


def _sketched(
    method: Method, kind: str, work: Workload, dof: float, failures: FailedAttempts
) -> Iterator[Design]:
    traits, objective = method._traits, work.objective
    given = traits.sketch_size is not None or traits.sketch_judges
    if given and failures.sketches_failed > 2:
        return
    subsolver = "factor" if objective.needs_factor else traits.subsolver
    inexact = {"auto": (False, True), "factor": (False,)}.get(subsolver, (True,))
    if kind == "countsketch" and failures.sketches_failed:
        kind = "sparse"
    seed = 0 if traits.sketch_judges else work.settings.seed
    dof = dof if work.dual else max(dof, objective.free_columns)

    def of_size(size: int) -> Request:
        ample = size >= 5 * dof and traits.guarded and not failures.sketches_failed
        nonzeros = {"sparse": 4 if ample else 8, "countsketch": 1}.get(kind, 0)
        return Request(kind, size, nonzeros, seed + 1_000_003 * failures.sketches_failed)

    for size in _sizes(traits, work, dof):
        if size < failures.least_size and not given:
            continue
        request = of_size(size)
        inner = 0 if traits.inner_size is None else traits.inner_size or 2 * size
        for aab in (False,) if failures.aab_failed else inexact:
            yield Design(method, request, work.dual, aab, inner)
            if aab and subsolver != "plain-aab" and not inner and objective.lam.all():
                yield Design(method, request, work.dual, aab, preconditioned=True)
        if _float32_suits(method, work, request) and not failures.float32_failed:
            yield Design(method, replace(request, float32=True))
    for request in slab_requests(work, of_size(traits.sketch_size or 0)) if traits.by_slabs else ():
        large = request.size >= failures.least_size or given
        if large and request.slab_size >= failures.least_slab_size:
            yield Design(method, replace(request, nonzeros=of_size(request.size).nonzeros))


def _float32_suits(method: Method, work: Workload, request: Request) -> bool:
    """Whether float32 is likely to do, and saves enough to risk a second sketch pass."""
    dense_rows = not (work.profile.is_compact or work.dual)
    if (
        method != MIHS()
        or work.objective.needs_factor
        or work.objective.penalty is not None
        or not (dense_rows and work.word == 8 and work.order >= LARGE)
    ):
        return False
    if work.length * request.nonzeros > _MOST_FLOAT32_TERMS * request.size:
        return False
    return (
        request.size >= work.order
        if work.objective.rule
        else len(set(work.objective.lam.tolist())) == 1
    )
