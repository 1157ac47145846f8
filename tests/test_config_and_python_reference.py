"""The makers of the tables in docs/config.md and docs/python-api.md leave nothing out."""

import pytest

from docs.generate.docstrings import docstring_under
from docs.generate.python_api import OFFERED
from tests.release import v0_2_0


class Sample:
    """A section in which one key lacks its meaning."""

    bare: int = 0
    explained: int = 1
    """A meaning that takes
    two lines."""


def test_a_key_without_a_meaning_is_refused_and_does_not_take_that_of_the_next():
    assert docstring_under(Sample, "explained") == "A meaning that takes two lines."
    with pytest.raises(ValueError, match=r"Sample\.bare needs a docstring"):
        docstring_under(Sample, "bare")


def test_every_name_that_a_release_has_offered_is_still_listed():
    listed = {f"{path}.{name}" for table in OFFERED.values() for path, names in table.items() for name in names.split()}
    assert set() < set(v0_2_0.pinned("python")) <= listed
