"""The values of a summary, which its file is made from."""

from dataclasses import dataclass

from mihs_dask.passes.groups.parts import Parts
from mihs_dask.results.labels import Labels


@dataclass(frozen=True)
class Details:
    target: str | None = None  # its name, if b has one axis
    window: int = 1  # how many groups each of its groups was rolled from
    drop_first: bool | None = None  # the default for `Summary.solve`


@dataclass(frozen=True, eq=False, repr=False)
class SummaryRecord:
    _parts: Parts
    _labels: Labels  # without the levels and the groups, which the parts have
    _details: Details
