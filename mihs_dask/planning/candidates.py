"""The designs that could solve a problem, for a given method or for any."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mihs_dask.errors import InputError
from mihs_dask.hessian.build import LARGE
from mihs_dask.planning.options import Options
from mihs_dask.planning.workload import Workload
from mihs_dask.protocol import Request
from mihs_dask.solvers.aopt import AOptimalIHS
from mihs_dask.solvers.base import Design, Method
from mihs_dask.solvers.classic import IHS, DampedIHS
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.dual_mihs import DualMIHS
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.mihs import MIHS, MomentumSketch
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


def wants_dual(options: Options, rows: int | None, columns: int) -> bool:
    if isinstance(options.method, DualMIHS):
        return True
    either = options.method is None or isinstance(options.method, Direct | PrimalDualMIHS)
    primal = options.precise or options.stats or options.needs_factor or options.primal
    return either and rows is not None and rows < columns and not primal


def krylov_design(options: Options) -> Design:
    return Design(Krylov(), Request("diagonal", seed=options.seed))


def designs(
    options: Options, work: Workload, dof: float, failures: FailedAttempts
) -> Iterator[Design]:
    methods: list[Method] = [options.method]
    if options.method is None:
        methods = [Direct()]
        exact = options.stats and options.family == "gaussian"
        exact &= work.profile.has_rows or not failures.gram_failed
        if not exact and options.bounds is None:
            methods.append(DualMIHS() if work.dual else MIHS())
            if options.penalised and not getattr(options.rule, "projected", False):
                methods.append(PrimalDualMIHS())
    for method in methods:
        if isinstance(method, Krylov):
            yield from [] if failures.krylov_failed else [krylov_design(options)]
            continue
        if not isinstance(method, Direct):
            yield from _sketched(method, options, work, dof, failures)
            continue
        if method.factorization != "qr" and not failures.gram_failed:
            yield Design(method, Request("gram"), work.dual)
        if (method.factorization != "gram" or failures.gram_failed) and work.profile.has_rows:
            yield Design(method, Request("qr"), work.dual)


def _sizes(method: Method, options: Options, work: Workload, dof: float) -> list[int]:
    given = getattr(method, "sketch_size", None)
    if given is not None:
        if given <= work.order and not options.penalised:
            raise InputError(
                f"sketch_size is {given}; at lam = 0 it must exceed {work.order}, the number of "
                f"{'rows' if work.dual else 'columns'}. Use at least {3 * work.order}."
            )
        return [int(given)]
    if isinstance(method, AOptimalIHS):  # its sketch only judges, and must do so alike everywhere
        return [8 * max(work.order, _SMALLEST_SKETCH)]
    # Methods without a guard need room, or an unlucky sketch makes them diverge.
    least = 24 if isinstance(method, IHS) else 8 if isinstance(method, DampedIHS) else 0
    if options.rule is not None:  # the dimension that it arrives at may be above the guess
        least = max(least, 3 if dof >= work.order >= LARGE else 4)
    smallest = _SMALLEST_SKETCH * max(1, least)
    sizes = [max(round(k * dof), smallest) for k in _MULTIPLES if k >= least]
    # A sketch that is not much shorter than the data is no longer worth its memory.
    return sorted({size for size in sizes if size <= max(work.length / 3, 8 * dof, sizes[0])})


def _sketched(
    method: Method, options: Options, work: Workload, dof: float, failures: FailedAttempts
) -> Iterator[Design]:
    subsolver = method.subsolver if isinstance(method, MomentumSketch) else "factor"
    given = getattr(method, "sketch_size", None) is not None or isinstance(method, AOptimalIHS)
    if given and failures.sketches_failed > 2:
        return
    subsolver = "factor" if options.needs_factor else subsolver
    inexact = {
        "auto": (False, True),
        "factor": (False,),
    }.get(subsolver, (True,))
    kind = getattr(method, "sketch", "sparse")
    if kind == "countsketch" and failures.sketches_failed:
        kind = "sparse"
    seed = 0 if isinstance(method, AOptimalIHS) else options.seed
    for size in _sizes(method, options, work, dof):
        if size < failures.least_size and not given:
            continue
        ample = size >= 5 * dof and not failures.sketches_failed
        ample &= not isinstance(method, IHS | DampedIHS)
        ample &= getattr(method, "momentum", "guarded") == "guarded"
        nonzeros = {"sparse": 4 if ample else 8, "countsketch": 1}.get(kind, 0)
        request = Request(kind, size, nonzeros, seed + 1_000_003 * failures.sketches_failed)
        inner = (method.inner_sketch_size or 2 * size) if isinstance(method, PrimalDualMIHS) else 0
        for aab in (False,) if failures.aab_failed else inexact:
            yield Design(method, request, work.dual, aab, inner)
            if aab and subsolver != "plain-aab" and not inner and options.least_lam:
                yield Design(method, request, work.dual, aab, preconditioned=True)
        if _float32_suits(method, options, work, request) and not failures.float32_failed:
            yield Design(method, replace(request, float32=True))


def _float32_suits(method: Method, options: Options, work: Workload, request: Request) -> bool:
    """Whether float32 is likely to do, and saves enough to risk a second sketch pass."""
    dense_rows = not (work.profile.is_compact or work.dual)
    if (
        method != MIHS()
        or options.needs_factor
        or not (dense_rows and work.word == 8 and work.order >= LARGE)
    ):
        return False
    if work.length * request.nonzeros > _MOST_FLOAT32_TERMS * request.size:
        return False
    return request.size >= work.order if options.rule else len(set(options.lam.tolist())) == 1
