"""The public data sets that the docs name, for those who keep a copy beside the checkout."""

from pathlib import Path

import pytest

PUBLIC = Path(__file__).parents[3] / "shared" / "data"
needs_public_data = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public data sets are not beside this checkout")
