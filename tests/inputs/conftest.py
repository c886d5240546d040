"""Both estimators take the same inputs, so each test here runs with both."""

import builders
import pytest


@pytest.fixture(params=[builders.run, builders.search], ids=["minkowski", "multiscale"])
def run(request):
    return request.param
