"""Random combinations of the arguments of `solve`, each with its data.

To add an option, give its values in `OPTIONS`, use it in `Rows` or `arguments`, and teach
dense_fit.py what it means. Each option has a random stream of its own, so the others keep theirs.
"""

import zlib
from types import SimpleNamespace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse as sp
import zarr
from dense_fit import POWER
from reference import normal
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

import mihs_dask as mihs
from mihs_dask.solvers.methods import METHODS

ARRAYS = {"NumPy": 4, "sparse": 3, "operator": 2, "Dask array": 2, "Zarr": 1}
TABLES = {"pandas": 4, "Polars": 2, "Dask frame": 1, "Parquet": 1, "CSV": 1}
GIVEN_LAMS = {"zero": 6, "number": 6, "each": 2}
RULES = {"GCV": 3, "UPRE": 1, "Discrepancy": 1, "CV": 2, "default CV": 1, "LOO": 2}
BY_FOLDS = ("CV", "default CV")
# The values of each option, and how often each is drawn. The first is the plainest.
OPTIONS = {
    "container": ARRAYS | TABLES,
    "shape": {"tall": 5, "wide": 2, "dependent": 1},
    "complex": {False: 6, True: 1},
    "categories": {None: 3, "one": 2, "two": 1, "eliminated": 2},
    "intercept": {False: 1, True: 2},
    "weights": {None: 2, "positive": 1, "zeros": 2},
    "sentinel": {None: 1, 1e20: 1},
    "offset": {False: 2, True: 1},
    "missing": {"raise": 3, "drop": 1, "per-target": 1},
    "lam": GIVEN_LAMS | RULES,
    "shared": {False: 2, True: 1},
    "folds": {"given": 2, "dealt": 1},
    "penalty": {None: 7, "weights": 2, "standardized": 1, "dense": 1, "sparse": 1},
    "bounds": {None: 12, "box": 1, "positive": 1},
    "family": {"gaussian": 9, "binomial": 1, "poisson": 1, "gamma": 1},
    "targets": {None: 6, 1: 1, 3: 5, 66: 2},
    "errors": {None: 9, "classical": 3, "HC0": 1, "HC1": 1, "HC2": 1, "HC3": 1, 1: 1, 2: 1},
    "method": {"auto": 20} | dict.fromkeys(METHODS, 1) | {"direct": 3, "mihs": 5, "krylov": 4},
    "precise": {False: 24, True: 1},
    "start": {False: 9, True: 1},
    "memory": {None: 3, "least": 1},
    "cache": {"auto": 9, "none": 1, "memory": 1, "disk": 1},
    "checkpoint": {None: 8, "fresh": 1, "resumed": 1},
    "slabs": {False: 1, True: 1},
    "noise": {"given": 1, "estimated": 1},
    "route": {"solve": 6, "by": 1, "summary": 1, "absorb": 1},
    "formula": {False: 2, True: 1},
    "cluster": {False: 39, True: 1},
    "l1_ratio": {0.0: 6, 1.0: 1, 0.6: 1},
    "further_family": {None: 17, "tweedie": 1, "multinomial": 2},
    "labels": {None: 1, "text": 1, "numbers": 1},
}
ELIMINATED_LEVELS = 8  # the test lowers the threshold to this, so that a draw stays small
LAMS = (0.3, 3.0, 30.0)
FOLDS, GROUPS, CLASSES = 3, 2, 3
LABELS = {"text": ("ant", "bee", "cow"), "numbers": (-1, 4, 7)}
NOISE = 0.7


def _stream(seed, name):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def draw(seed, attempt=0, **fixed):
    """A value for each option. Those that mean nothing beside the others are the plainest."""
    chosen = {}
    for name, values in OPTIONS.items():
        shares = np.array(list(values.values())) / sum(values.values())
        chosen[name] = list(values)[
            _stream(seed, f"{name} {attempt}").choice(len(values), p=shares)
        ]
    case = SimpleNamespace(seed=seed, **chosen | fixed)
    _with_later_options(case)
    if case.route != "solve":  # most of these would only be refused
        case.method, case.precise, case.checkpoint, case.start = "auto", False, None, False
    if case.route == "summary":
        case.family, case.errors = "gaussian", case.errors and "classical"
        case.missing = case.missing.replace("per-target", "drop")
        case.container = case.container.replace("operator", "NumPy")
        case.lam, case.folds = case.lam.replace("LOO", "CV"), "given"
    if case.route == "by":  # the reference needs every level in every group
        case.categories = case.categories and "one"
        case.shape, case.shared = case.shape.replace("wide", "tall"), False
        case.bounds = case.bounds if case.family == "gaussian" else None
    if case.route == "absorb":
        case.shape, case.complex = case.shape.replace("wide", "tall"), False
        case.container = case.container.replace("operator", "NumPy")
        case.lam = "GCV" if case.lam in (*BY_FOLDS, "LOO") else case.lam
        case.shared, case.noise = case.shared and case.missing != "per-target", "given"
        case.targets = case.targets and min(case.targets, 3)
        # The other kinds have conventions of their own, which tests/effects compares.
        is_alike = case.errors in (None, "classical", "HC0", "HC1", 1)
        is_alike &= case.family not in ("gamma", "tweedie")
        case.errors = case.errors if is_alike else None
    if case.container in TABLES:
        case.complex = False
    else:
        case.categories = None
    if case.family == "multinomial":
        case.labels = case.labels or "numbers"
    if case.family not in ("binomial", "multinomial") or case.targets or _is_separable(case):
        case.labels = case.labels if case.family == "multinomial" else None
    # Without an intercept or with a penalty, a formula drops other levels than categorical does.
    is_alike = not case.categories or (case.intercept and case.lam == "zero")
    case.formula &= case.container in TABLES and is_alike
    if case.weights != "zeros" and case.missing == "raise":
        case.sentinel = None
    if case.cluster and case.categories == "eliminated":  # workers keep the usual threshold
        case.categories = "two"
    if case.formula and case.targets == 1:  # one target of a formula has no axis
        case.targets = None
    if case.categories:
        case.start = False
    if case.method != "mihs":
        case.slabs = False
    if case.lam != "UPRE":
        case.noise = "given"
    if case.lam not in ("GCV", "CV", "default CV", "LOO"):
        case.shared = False
    # The rows of a Dask frame are dealt by their place in a partition.
    if case.lam not in BY_FOLDS or case.container == "Dask frame":
        case.folds = "given"
    # A solve for each target, fold and lam would take seconds.
    is_gaussian = case.family == "gaussian"
    is_direct = case.method in ("auto", "direct") and case.container != "operator"
    refits = case.lam in BY_FOLDS and not (is_gaussian and is_direct and not case.bounds)
    if case.targets == 66 and (refits or not is_gaussian):
        case.targets = 3
    if refits and (case.targets or case.container not in ("NumPy", "pandas")):
        case.lam = "CV"
    # That method is for systems that have an exact solution.
    case.is_consistent = case.method == "sketch-project" and case.lam == "zero"
    if case.is_consistent:
        case.errors = None
    return case


def _with_later_options(case):
    """With an L1 penalty or many classes, most other options would only be refused."""
    case.family = case.further_family or case.family
    has_classes = case.family == "multinomial" and case.route != "summary"
    if case.l1_ratio or has_classes:
        case.errors, case.precise, case.complex = None, False, False
        case.lam = "CV" if case.lam in RULES and case.lam not in BY_FOLDS else case.lam
        case.method = case.method if case.method in ("direct", "krylov") else "auto"
    if case.l1_ratio:
        case.lam = "number" if case.lam == "zero" else case.lam
        case.penalty = "weights" if case.penalty in ("dense", "sparse") else case.penalty
        case.shared = case.shared and case.missing != "per-target"
        if case.route in ("by", "absorb") and case.lam in BY_FOLDS:
            case.lam = "number"
        case.family = "gaussian" if case.route == "by" and not has_classes else case.family
    if has_classes:
        case.route, case.targets, case.offset = "solve", None, False
        case.missing = case.missing.replace("per-target", "drop")
        if _is_separable(case):
            case.lam = {"zero": "number", "default CV": "CV"}.get(case.lam, case.lam)
            case.penalty = case.penalty and "standardized"
        if case.penalty in ("dense", "sparse"):
            case.bounds = None


def _is_separable(case):
    return case.shape == "wide" or case.categories is not None or case.route == "absorb"


def unusual(case):
    """The options that differ from the plainest."""
    values = {name: getattr(case, name) for name in OPTIONS}
    return {name: value for name, value in values.items() if value != next(iter(OPTIONS[name]))}


class Rows:
    """The data of a case, as NumPy arrays."""

    def __init__(self, case):
        self.case, rng = case, _stream(case.seed, "rows")
        n, p = (24, 30) if case.shape == "wide" else (int(rng.integers(90, 130)), 5)
        dtype = complex if case.complex else float
        self.numbers = normal(rng, (n, p), dtype) * rng.uniform(0.5, 2, p) + rng.uniform(-1, 1, p)
        if case.container == "sparse":
            self.numbers *= rng.random((n, p)) < 0.6
        if case.shape == "dependent":
            self.numbers[:, 4] = self.numbers[:, 0] - 2 * self.numbers[:, 1]
        sizes = {None: [], "one": [3], "two": [3, 4], "eliminated": [ELIMINATED_LEVELS + 1, 2]}
        self.factors = {
            f"f{i}": np.array([f"l{code}" for code in rng.permutation(n) % size], object)
            for i, size in enumerate(sizes[case.categories])
        }
        self.offset = rng.normal(0, 0.3, n) * case.offset
        self.weights = rng.uniform(0.3, 3, n) if case.weights else np.ones(n)
        self.clusters = np.column_stack([rng.permutation(n) % 11, rng.permutation(n) % 7])
        self.folds = rng.permutation(n) % FOLDS
        self.groups = np.arange(n) * GROUPS // n
        self.effects = np.column_stack([np.arange(n) % 4, np.arange(n) // 7 % 3])
        self.targets = self._targets(rng, case.targets or 1, dtype)
        self._spoil(rng)

    def _targets(self, rng, k, dtype):
        case, (n, p) = self.case, self.numbers.shape
        signal = self.numbers @ normal(rng, (p, k), dtype) / p**0.5
        for levels in self.factors.values():
            signal += 0.5 * (levels == "l1")[:, None]
        if case.family == "gaussian" and case.is_consistent:
            return signal + self.offset[:, None]
        if case.family == "gaussian":
            noise = NOISE * normal(rng, (n, k), dtype) / np.sqrt(self.weights)[:, None]
            return signal + 1 + self.offset[:, None] + noise
        eta = 0.4 * signal.real + self.offset[:, None]
        separable = _is_separable(case)
        if case.family == "multinomial":
            scores = eta * np.arange(-1, CLASSES - 1) + rng.gumbel(size=(n, CLASSES))
            # Each fold needs a row of each class, also where there are few.
            ranks = np.argsort(np.argsort(scores.argmax(axis=1) + rng.random(n)))
            return 1.0 * (ranks * CLASSES // n)[:, None]
        if case.family == "tweedie":
            return rng.gamma(4, np.exp(eta) / 4) * (separable | (rng.random((n, k)) < 0.8))
        if case.family == "binomial":
            drawn = 1.0 * (rng.random((n, k)) < expit(eta))
            return 0.1 + 0.8 * drawn if separable else drawn
        if case.family == "poisson":
            return rng.poisson(np.exp(eta + 1)) + 0.5 * separable
        return rng.gamma(4, np.exp(eta) / 4)

    def _spoil(self, rng):
        """Give some rows no weight or a gap, and fill those with what must have no effect."""
        case, order, idle = self.case, rng.permutation(len(self.numbers)), []
        if case.weights == "zeros":
            idle += [order[0], order[1]]
            self.weights[idle] = 0
        gap_in_a = case.missing != "raise" and case.container != "operator"
        idle += [order[2]] * gap_in_a + [order[3]] * (case.missing == "drop")
        if case.sentinel:
            self.numbers[idle, 1:] = self.targets[idle] = case.sentinel
            self.offset[idle] = -case.sentinel * case.offset
            self.clusters[idle] = 99
            for levels in self.factors.values():
                levels[idle] = "idle"
        if gap_in_a:
            self.numbers[order[2], 0] = np.nan
        if case.missing == "drop":
            self.targets[order[3], -1] = np.nan
        if case.missing == "per-target":
            self.targets[order[4:6], 0::3] = np.nan
            self.targets[order[5:8], 1::3] = np.nan

    @property
    def complete(self):
        """Whether each row (down) is free of gaps for each target (across)."""
        present = ~np.isnan(self.targets) & ~np.isnan(self.numbers).any(axis=1, keepdims=True)
        return (
            present & present.all(axis=1, keepdims=True) if self.case.missing == "drop" else present
        )

    @property
    def counted(self):
        return self.complete & (self.weights > 0)[:, None]

    def design(self):
        """The dense matrix with an indicator for each level, and the names of its columns."""
        columns = {f"x{j}": column for j, column in enumerate(self.numbers.T)}
        drops_first = self.case.lam == "zero" and (
            self.case.intercept or self.case.route == "absorb"
        )
        for name, values in self.factors.items():
            levels = sorted(set(values[self.counted.any(axis=1)]))
            columns |= {f"{name}[{level}]": values == level for level in levels[drops_first:]}
        return np.column_stack(list(columns.values())), tuple(columns)

    def labels(self):
        """A row that does not count may have a label of its own."""
        places, is_text = self.targets[:, 0], self.case.labels == "text"
        names = np.array([*LABELS[self.case.labels], "idle" if is_text else 99], object)
        labels = names[np.nan_to_num(places).clip(0, 3).astype(int)]
        labels[np.isnan(places)] = None if is_text else np.nan
        return labels if is_text else labels.astype(float)

    def per_row(self):
        """The arguments besides ``A`` that have a value for each row."""
        case = self.case
        given = {"b": self.targets if case.targets else self.targets[:, 0]}
        if case.labels:
            given["b"] = self.labels()
        if case.weights:
            given["weights"] = self.weights
        if case.offset:
            given["offset"] = self.offset
        if case.errors in (1, 2):
            given["clusters"] = self.clusters if case.errors == 2 else self.clusters[:, 0]
        if case.lam in BY_FOLDS and case.folds == "given":
            given["folds"] = self.folds
        if case.route == "by":
            given["by"] = self.groups
        if case.route == "absorb":
            given["absorb"] = self.effects
        return given

    def contained(self, path, rows=slice(None)):
        """``A`` and the values for each row, as arguments in the container of the case."""
        container, numbers = self.case.container, self.numbers[rows]
        given = {name: values[rows] for name, values in self.per_row().items()}
        if container in ARRAYS:
            lazy = container in ("Dask array", "Zarr") and self.case.labels != "text"
            b = _array(container, given["b"], path / "b") if lazy else given["b"]
            return given | {"A": _array(container, numbers, path / "A"), "b": b}
        columns = {f"x{j}": column for j, column in enumerate(numbers.T)}
        columns |= {name: levels[rows] for name, levels in self.factors.items()}
        named = {"categorical": list(self.factors)} if self.factors else {}
        for name, values in given.items():
            if values.ndim == 1:
                columns[name], named[name] = values, name
            else:
                named[name] = [f"{name}{j}" for j in range(values.shape[1])]
                columns |= dict(zip(named[name], values.T, strict=True))
        if self.case.formula:
            targets = [name if self.case.labels else f"I({name})" for name in np.ravel(named["b"])]
            terms = [*(f"I(x{j})" for j in range(numbers.shape[1])), *named.pop("categorical", ())]
            constant = "1" if self.case.intercept else "0"
            named["b"] = f"{' + '.join(targets)} ~ {' + '.join([constant, *terms])}"
        return named | {"A": _table(container, pd.DataFrame(columns), path)}


def _array(container, values, path):
    chunks = (len(values) // 3 + 1, 20)[: values.ndim]
    if container == "Zarr":
        return zarr.create_array(path, data=values, chunks=chunks)
    if container == "Dask array":
        return da.from_array(values, chunks)
    return {"NumPy": np.array, "sparse": sp.csr_array, "operator": aslinearoperator}[container](
        values
    )


def _table(container, frame, path):
    if container == "Polars":
        return pl.from_pandas(frame)
    if container == "Dask frame":
        return dd.from_pandas(frame, npartitions=2)
    if container == "pandas":
        return frame
    path.mkdir(parents=True)
    if container == "CSV":
        frame.to_csv(path / "rows.csv", index=False)
        return path / "rows.csv"
    frame.to_parquet(path / "rows.parquet", row_group_size=50, index=False)
    return path / "rows.parquet"


def _lam(case):
    k, per_target = case.targets or 1, not case.shared
    if case.noise == "estimated":
        return mihs.UPRE()
    return {
        "zero": 0.0,
        "number": 2.5,
        "each": np.resize(LAMS, k) if case.targets else LAMS[0],
        "GCV": mihs.GCV(per_target),
        "UPRE": mihs.UPRE(np.resize([NOISE, 1.2 * NOISE], k) if case.targets else NOISE),
        "Discrepancy": mihs.Discrepancy(1.2 * NOISE * (2**0.5 if case.complex else 1)),
        "CV": mihs.CV(FOLDS, LAMS, per_target),
        "default CV": mihs.CV(FOLDS, None, per_target),
        "LOO": mihs.LOO(LAMS, per_target),
    }[case.lam]


def arguments(case, d):
    """Those that have no value for each row, for ``d`` columns."""
    rng, differences = _stream(case.seed, "arguments"), np.diff(np.eye(d), axis=0)
    penalties = {
        "weights": rng.uniform(0.2, 5, d) * (np.arange(d) != 2),
        "dense": differences + 0.3 * np.diff(np.eye(d)[rng.permutation(d)], axis=0),
        "sparse": sp.csr_array(differences),
    }
    bounds = {"box": (-rng.uniform(0.05, 0.5, d), 0.2), "positive": (0, None)}
    width = CLASSES if case.family == "multinomial" else case.targets
    start = rng.normal(0, 0.1, (d, width) if width else d)
    return {
        "lam": _lam(case),
        "penalty": penalties.get(case.penalty, case.penalty),
        "bounds": bounds.get(case.bounds),
        "stats": case.errors is not None,
        "cov": case.errors if isinstance(case.errors, str) else "classical",
        "memory": case.memory and 2**20,  # the test raises it as far as the error advises
        "x0": start if case.start else None,
        "family": mihs.Tweedie(POWER) if case.family == "tweedie" else case.family,
    } | {
        name: getattr(case, name)
        for name in ("intercept", "missing", "l1_ratio", "method", "precise", "cache", "seed")
    }
