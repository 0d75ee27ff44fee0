"""The files that each release stored still open. Never rewrite tests/data.

`model/test_results.py` opens the stored solution, and `scale/test_scale.py` resumes the
stored checkpoints.
"""

import hashlib
import pathlib

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from pickled import Counting

import pdmpjax as px

DATA = pathlib.Path(__file__).parent / "data"
DIGESTS = {
    "checkpoints-v1.zip": "1e20db6d8043dad0",
    "checkpoints-v2.zip": "1b6d65d287e20135",
    "fit-v1.npz": "281ad82efc9cb5a6",
    "fit-v2.npz": "c60ebea33038897d",
    "fit-v3.npz": "09bf1b2aff7bc54b",
    "pickles-0.1.0.zip": "4f988eeaebe44ca7",
    "pickles-0.2.0.zip": "ad9ddeb32da0924e",
    "pickles-0.3.0.zip": "1e4c546f08ecd286",
    "pickles-0.4.0.zip": "5a366f0748f369c3",
    "solution-v1.csv": "2ac5618f63ad0a6d",
    "solution-v1.npz": "690d7c455c318ad6",
    "solution-v2.npz": "715a160b53cd0b32",
    "solution-v3.npz": "21aa95250719246d",
    "solution-v4.npz": "7be4ca01190daafb",
}


@pytest.mark.parametrize("name", DIGESTS)
def test_stored_files_are_unchanged(name):
    stored = (DATA / name).read_bytes()
    assert hashlib.sha256(stored).hexdigest()[:16] == DIGESTS[name]


def test_the_csv_keeps_its_first_format(tmp_path):
    px.Solution.load(DATA / "solution-v1.npz").to_csv(tmp_path / "now.csv")
    assert (tmp_path / "now.csv").read_bytes() == (
        DATA / "solution-v1.csv"
    ).read_bytes()


def test_a_stored_solution_of_version_2_opens():
    paths = px.Solution.load(DATA / "solution-v2.npz")
    np.testing.assert_array_equal(paths.saved["spikes"], [[2, 2], [1, 2]])
    np.testing.assert_array_equal(paths.jumps.channel[0, :3], [2, 1, -1])
    np.testing.assert_allclose(paths.jumps.t[1, :2], [0.09606095, 0.5644703], 1e-6)
    assert paths.xc is None and paths.jumps.xc_after is None


class Remembering(px.PDMP):
    """A sawtooth, a dose at 1 and at 2, and arrivals that each complete after 1.5."""

    def initial_state(self):
        return 0.0, jnp.zeros(3, int)  # doses, arrivals, completions

    def flow(self, t, xc, xd):
        return 1.0

    def boundaries(self, t, xc, xd):
        return 0.7 - xc

    def boundary_jump(self, t, xc, xd, index, key):
        return 0 * xc, xd

    def scheduled_times(self):
        return [1.0, 2.0]

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc, xd.at[0].add(1)

    def rates(self, t, xc, xd):
        return jnp.where(t < 1, 5.0, 0)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd.at[1].add(1)

    def delay(self, t, xc, xd, channel, key):
        return 1.5

    def complete(self, t, xc, xd, channel, key):
        return xc, xd.at[2].add(1)


@pytest.mark.long
def test_a_stored_solution_of_version_3_goes_on():
    first = px.Solution.load(DATA / "solution-v3.npz")
    np.testing.assert_array_equal(first.xd_final[:, ::2], [[1, 0]] * 4)
    arrivals = first.xd_final[:, 1]
    assert arrivals.min() > 0
    rest = px.ensemble(Remembering(), key=KEY, start=first, t1=3.0)
    np.testing.assert_array_equal(rest.xd_final.T, [[2] * 4, arrivals, arrivals])
    np.testing.assert_allclose(rest.xc_final, 0.2, atol=1e-4)


def counted(t, xc, xd):
    return px.noise.Poisson(xd + 0.5)


@pytest.mark.long
def test_a_stored_fit_of_version_2_opens_and_resumes():
    result = px.FitResult.load(DATA / "fit-v2.npz", like=Counting(), observe=counted)
    assert result.model.rate == pytest.approx(3.7935, rel=1e-4)
    assert result.spread["rate"] == pytest.approx(0.350683, rel=1e-4)
    np.testing.assert_array_equal(result.conditions[0].data.individuals, range(12))
    resumed = result.resume(4)
    assert len(resumed.losses) == len(result.losses) + 4
    assert resumed.model.rate == pytest.approx(float(result.model.rate), rel=0.1)


def inflow(*species):
    reactions = [px.networks.Reaction("-> A", "k")]
    return px.networks.Network(
        reactions, species=dict.fromkeys(species, 0), parameters={"k": 0.0}
    )


@pytest.mark.long
def test_a_stored_solution_of_version_4_goes_on_by_name():
    first = px.Solution.load(DATA / "solution-v4.npz")
    np.testing.assert_array_equal(first.highest_final, first.xd_final[:, 0])
    assert first.xd_final[0, 0] == 0 < first.xd_final[1, 0]
    rest = px.ensemble(inflow("B", "A"), key=KEY, start=first, t1=9.0)
    np.testing.assert_array_equal(rest.xd_final, first.xd_final[:, ::-1])
    exact = first.n_jumps[1] * np.log(5) - 5 * (3 - 1)  # from t0 = 1 to t1 = 3
    model = inflow("A", "B").with_parameters({"k": 5.0})
    assert px.log_likelihood(model, jumps=first.path(1)) == pytest.approx(exact)


@pytest.mark.long
def test_a_stored_fit_of_version_3_opens_and_resumes():
    result = px.FitResult.load(DATA / "fit-v3.npz", like=Counting())
    assert isinstance(result.conditions[0].data, px.Events)
    assert result.resume(20).model.rate == pytest.approx(4 / 5, rel=0.01)
