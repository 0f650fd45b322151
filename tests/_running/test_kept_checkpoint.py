import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
from released.write_checkpoint import KEPT, kept_run

from grasp_numpyro._running.checkpoint import _unpack


def test_a_checkpoint_of_the_first_release_is_finished_with_its_draws_kept(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "released" / "release_0.1.0.checkpoint", tmp_path)
    with closing(sqlite3.connect(path)) as database:
        blobs = database.execute("SELECT arrays FROM blocks ORDER BY sweeps").fetchall()
    beta = kept_run(path).draws["beta"]
    np.testing.assert_array_equal(beta[:, :KEPT], np.hstack([_unpack(blob)["beta"] for (blob,) in blobs]))
    assert beta.shape == (2, 100, 4)
    assert np.all(abs(beta.mean(axis=(0, 1)) - [2, 0, 0, 0]) < 4 * beta.std(axis=(0, 1)))
    assert 0 < beta[:, KEPT:].std(axis=1).max() < 0.2
