"""The examples in the public docstrings run."""

import doctest
import sys

import pytest

import mecbo_sim


@pytest.mark.parametrize("name", mecbo_sim.__all__)
def test_the_example_runs(name):
    public = getattr(mecbo_sim, name)
    example, *_ = doctest.DocTestFinder(recurse=False).find(public, globs=vars(sys.modules[public.__module__]).copy())
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
