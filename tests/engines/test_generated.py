"""scripts/stress_closures.py runs many more of these."""

import pytest

from tests.engines.generated import Recipe, faults, two_engines


@pytest.mark.parametrize("seed", range(24))
def test_the_engines_reach_the_minimum_of_a_generated_closure(seed):
    assert faults(Recipe.drawn(seed), two_engines(seed)) == []
