"""A forked child has its parent's thread pools and event loops, but none of their threads."""

import os

from mihs_dask.data.unstable import cached_file_systems, forget_library_threads, open_clients

# A child that collected one of these would take its sockets off the event loop of the parent,
# with which it shares the kernel's list of them.
_inherited: list[object] = []
_connected: list[object] = []  # the same, while the fork is under way


def _before() -> None:
    _connected[:] = [*cached_file_systems(), *open_clients()]


def _in_child() -> None:
    _inherited.extend(_connected)
    forget_library_threads()


def is_inherited(client: object) -> bool:
    return any(client is other for other in _inherited)


def prepare_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=_before, after_in_parent=_connected.clear, after_in_child=_in_child
        )
