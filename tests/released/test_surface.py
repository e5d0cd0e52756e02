"""Every released name, argument, flag, key and column is still there."""

import pytest
import surface


@pytest.fixture(scope="module")
def today():
    return surface.surface()


def test_nothing_released_is_gone(today):
    assert sorted(surface.recorded() - today) == []


def test_nothing_is_public_by_accident(today):
    """If these are meant to last, record them: python tests/released/surface.py"""
    assert sorted(today - surface.recorded()) == []
