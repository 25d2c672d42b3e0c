import subprocess
import sys

import pytest

from rootmix_jax import interop

WITHOUT_EXTRAS = """
import sys
import rootmix_jax as rmx, rootmix_jax.interop, rootmix_jax.plot.style

optional = ("matplotlib", "sklearn", "numpyro")
assert not set(optional) & set(sys.modules)
sys.modules.update(dict.fromkeys(optional))
mixture = rmx.GaussianMixture([1], [0], [1])
for use in (
    lambda: rmx.plot.style.axes_for(None),
    lambda: rmx.interop.to_sklearn(mixture),
    lambda: rmx.interop.to_numpyro(mixture),
):
    try:
        use()
    except ImportError as error:
        print(error)
"""


@pytest.mark.thorough
def test_extras_are_imported_late_and_named_when_missing():
    output = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True, check=True
    )
    for line, extra in zip(output.stdout.splitlines(), ("plot", "sklearn", "numpyro"), strict=True):
        assert f'pip install ".[{extra}]"' in line


def test_every_conversion_is_reachable():
    assert all(callable(getattr(interop, name)) and name in dir(interop) for name in interop.__all__)
    with pytest.raises(AttributeError, match="to_torch"):
        _ = interop.to_torch
