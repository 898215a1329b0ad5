"""Finding the shuffles behind lazy inputs.

Dask's disk and peer-to-peer shuffles put a partition's rows in another order each time they run.
So two inputs line up only if they come from the same run. Each run has a task called a barrier.
"""

import time

from dask.task_spec import Alias, Task
from dask.typing import DaskCollection, Graph, Key
from distributed import futures_of

from mihs_dask.data.unstable import merged_results_in, past_shuffles_probe, shuffles_in
from mihs_dask.errors import InputError

_TIMEOUT_SECONDS = 60


def _past_shuffles(collection: DaskCollection, graph: Graph) -> set[str]:
    """The shuffles that ran when the data of ``collection`` was persisted.

    A scheduler remembers them. Without one, only the names of the stored results tell of a merge.
    """
    if futures := futures_of(collection):
        keys, deadline = [future.key for future in futures], time.monotonic() + _TIMEOUT_SECONDS
        # A graph that was just submitted may not have reached the scheduler yet.
        while (found := futures[0].client.run_on_scheduler(past_shuffles_probe(), keys)) is None:
            failed = any(future.status in ("cancelled", "error") for future in futures)
            if failed or time.monotonic() > deadline:
                break
            time.sleep(0.02)
        return set(found or ())
    return merged_results_in(graph, lambda node: not isinstance(node, Task | Alias | tuple))


def check_one_run(
    names: list[str], collections: dict[str, DaskCollection], shuffles: set[Key]
) -> None:
    """Refuse inputs unless each comes from all of the ``shuffles`` that their joint graph runs.

    ``names`` lists all inputs, and ``collections`` holds the lazy ones.
    """
    if len(names) < 2:
        return
    graphs = {name: collection.__dask_graph__() for name, collection in collections.items()}
    apart = any(len(shuffles_in(graphs.get(name, {}))) < len(shuffles) for name in names)
    past = {name: frozenset(_past_shuffles(collections[name], g)) for name, g in graphs.items()}
    if len(graphs) < len(names):
        # An input that was persisted by itself is no column of the table that others came from.
        nodes = (graphs[name].values() for name in graphs if past[name])
        apart |= any(not any(isinstance(node, Task | tuple) for node in found) for found in nodes)
    if apart or len(set(filter(None, past.values()))) > 1:
        raise separate_runs(names)


def separate_runs(names: list[str]) -> InputError:
    return InputError(
        f"{', '.join(names[:-1])} and {names[-1]} do not line up: they would come from separate "
        f"runs of a shuffle (merge, sort_values, set_index or shuffle), and each run orders the "
        f"rows differently. Pass the frames of one table, as in solve(table[features], "
        f"table[target]), without values, persist or compute on either. Or persist the whole "
        f"table first."
    )
