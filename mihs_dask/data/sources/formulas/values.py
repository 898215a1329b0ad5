"""The values of a formula's variables in one block, from their syntax trees."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mihs_dask.data.sources.categories import Decoder, LabelColumn, Unencoded, alike, composed
from mihs_dask.data.sources.formulas import bases, syntax
from mihs_dask.data.sources.formulas.formula import Variable
from mihs_dask.data.sources.frames import Column
from mihs_dask.data.sources.libraries import pa, pc
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.protocol import Array

Constants = Mapping[str, Array]  # by the text of the call that learnt them
_TRUTH = ("False", "True")


def _is_truth(node: ast.expr) -> bool:
    if syntax.function_of(node) == "I":
        return _is_truth(syntax.operands(node)[0])
    operator = type(getattr(node, "op", None))
    return isinstance(node, ast.Compare) or operator in (*syntax.LOGIC, ast.Invert)


def _or_missing(values: Array, operands: Sequence[Array]) -> Array:
    """A comparison with NaN, and NaN to the power of 0, would otherwise pass for a value."""
    for operand in operands:
        values = np.where(np.isnan(operand), np.nan, values)
    return values


class Values:
    """``names`` are the block's columns, of which those at the places ``labelled`` are labels."""

    def __init__(
        self, block: Matrix, names: Sequence[str], labelled: Sequence[int], constants: Constants
    ) -> None:
        self.rows, self._constants = block.shape[0], constants
        numbers = block.numbers if isinstance(block, Unencoded) else block.to_array()
        factors = block.factors if isinstance(block, Unencoded) else []
        numeric = (name for j, name in enumerate(names) if j not in labelled)
        self._numbers = dict(zip(numeric, numbers.T, strict=False))
        self._labels = {names[j]: own for j, own in zip(labelled, factors, strict=True)}

    def column(self, name: str) -> Array:
        if name in self._numbers:
            return self._numbers[name]
        factor = self._labels[name]
        labels = pc.if_else(pa.array(factor.used()), factor.labels, None)
        try:
            truth = pc.index_in(*alike(labels, pa.array(_TRUTH, pa.large_string())))
            is_truth = truth.null_count == labels.null_count
            numbers = (truth if is_truth else labels).cast(pa.float64(), safe=False)
        except pa.ArrowException:
            raise InputError(f"Column {quoted(name)} holds text, so it is no number.") from None
        return np.append(numbers.to_numpy(zero_copy_only=False), np.nan)[factor.indices]

    def numbers(self, node: ast.expr) -> Array:
        """Truth is 0 or 1. What has no value, such as the log of −1, is NaN."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._of(node), self.rows)

    def _of(self, node: ast.expr) -> Array:
        if (name := syntax.column_of(node)) is not None:
            return self.column(name)
        if isinstance(node, ast.Constant):
            return np.array(node.value, float)
        if compared := syntax.compared_text(node):
            equal = self._equals(*compared)
            return equal if isinstance(node.ops[0], ast.Eq) else 1 - equal  # type: ignore[attr-defined]
        operands = [self._of(operand) for operand in syntax.operands(node)]
        if isinstance(node, ast.Compare):
            return _or_missing(syntax.COMPARISONS[type(node.ops[0])](*operands), operands)
        if isinstance(node, ast.BinOp) and type(node.op) in syntax.LOGIC:
            return _or_missing(syntax.LOGIC[type(node.op)](*operands), operands)
        if isinstance(node, ast.BinOp):
            values = syntax.ARITHMETIC[type(node.op)](*operands)
            return _or_missing(values, operands) if isinstance(node.op, ast.Pow) else values
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return _or_missing(operands[0] == 0, operands)
        if isinstance(node, ast.UnaryOp):
            return -operands[0] if isinstance(node.op, ast.USub) else operands[0]
        function = syntax.function_of(node) or ""
        if function in syntax.LEARNING:
            centre, size = self._constants[ast.unparse(node)]
            return np.asarray((operands[0] - centre) / size)
        if function == "I":
            return operands[0]
        return _or_missing(syntax.FUNCTIONS[function](*operands), operands[len(operands) < 2 :])

    def _equals(self, name: str, text: str) -> Array:
        factor, wanted = self._labels[name], composed(pa.array([text], pa.large_string()))
        equal = pc.equal(composed(factor.labels.cast(pa.large_string())), wanted[0])
        by_label = equal.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return np.append(by_label, np.nan)[factor.indices]

    def columns(self, variable: Variable) -> Array:
        """Of a variable that is no factor; (row, column)."""
        x, options = self.numbers(variable.inner), variable.options
        if variable.function not in ("poly", "bs"):
            return x[:, None]
        constants = self._constants[ast.unparse(variable.node)]
        with np.errstate(all="ignore"):
            if variable.function == "poly":
                return bases.polynomials(x, options, constants)
            return bases.splines(variable.text, x, options, constants)

    def labels(self, variable: Variable) -> LabelColumn:
        if (name := syntax.column_of(variable.inner)) in self._labels:
            return self._labels[name or ""]
        values = self.numbers(variable.inner)
        if _is_truth(variable.inner):
            indices = np.where(np.isnan(values), len(_TRUTH), values).astype(np.int8)
            return LabelColumn(indices, pa.array(_TRUTH, pa.large_string()))
        return LabelColumn.of(variable.text, np.ascontiguousarray(values))


@dataclass(frozen=True, eq=False)
class Targets(Decoder):
    variables: tuple[Variable, ...]

    def __call__(self, columns: Sequence[Column]) -> Matrix:
        return Dense(self.of(Values(self._unencoded(columns), self.names, self.labelled, {})))

    def of(self, values: Values) -> Array:
        return np.hstack([values.columns(variable) for variable in self.variables])

    def some(self, positions: Sequence[int]) -> Targets:
        return replace(self, variables=tuple(self.variables[j] for j in positions))
