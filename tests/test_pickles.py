"""What each release pickled still loads, and gives the numbers that it gave there."""

import json
import pickle
import zipfile

import jax
import numpy as np
import pytest
from oracles import REFERENCE
from released_objects import OBJECTS

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning")
with zipfile.ZipFile(REFERENCE / "pickles.zip") as archive:
    FILES = {name: archive.read(name) for name in archive.namelist()}
RECORDED_UNDER = "0.10.2"


@pytest.mark.slow
@pytest.mark.parametrize("name", [name.removesuffix(".pickle") for name in FILES if name.endswith(".pickle")])
def test_a_released_pickle_gives_its_numbers_and_pickles_again(name):
    release, kind = name.split("/")
    found = pickle.loads(pickle.dumps(pickle.loads(FILES[f"{name}.pickle"])))
    if release in ("abd466e", "9b8b4fd") and kind.startswith(("own s", "rule")) and jax.__version__ != RECORDED_UNDER:
        pytest.skip("a recording is checked against the code that JAX compiles it to")
    # Own statistics promise 1e-4, and a power function follows JAX's default of float32.
    tolerance = 1e-4 if kind in ("own statistic", "power function") else 1e-7
    np.testing.assert_allclose(OBJECTS[kind][1](found), json.loads(FILES[f"{name}.json"]), rtol=tolerance)
