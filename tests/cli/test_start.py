"""The command shows its help without the numerical libraries."""

import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import mihs_dask as mihs
from mihs_dask.cli import flags, main
from mihs_dask.fitting.arguments import COVARIANCES
from mihs_dask.passes.families import FAMILIES
from mihs_dask.solvers.methods import METHODS


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["solve", "--help"]])
def test_help_imports_no_numerical_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "mihs_dask.cli", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported and not imported & {"numpy", "dask", "zarr", "numba", "scipy"}
    assert "mihs" in done.stdout


def test_the_flags_offer_every_name():
    assert (COVARIANCES, tuple(FAMILIES)) == (flags.COVARIANCES, flags.FAMILIES)
    assert tuple(METHODS) == flags.METHODS


@pytest.mark.exhaustive
def test_the_public_names_are_there_before_their_first_use():
    code = "import mihs_dask as m; n = dir(m); from mihs_dask import *; print('GCV' in n, solve)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("True <function solve")
    with pytest.raises(AttributeError, match="no attribute 'fit'"):
        _ = mihs.fit


def test_verbose_logs_the_passes(tmp_path):
    np.save(tmp_path / "A.npy", np.random.default_rng(0).normal(size=(300, 3)))
    words = ["solve", *[str(tmp_path / "A.npy")] * 2, "--method", "mihs"]
    assert "pass 1 (sketch): 300 rows" in CliRunner().invoke(main, [*words, "--verbose"]).stderr
    assert not CliRunner().invoke(main, words).stderr
