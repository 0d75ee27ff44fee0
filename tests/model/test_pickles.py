"""What earlier releases pickled opens and works. `tests/pickled.py` wrote it."""

import io
import pathlib
import pickle
import subprocess
import sys
import zipfile

import jax
import numpy as np
import pickled
import pytest
from helpers import KEY, assert_mean

import pdmpjax as px

pytestmark = pytest.mark.long
DATA = pathlib.Path(__file__).parents[1] / "data"
RUN = dict(key=KEY, n_paths=2000, t1=2.0)
each_release = pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0"])


def raw(release, name):
    with zipfile.ZipFile(DATA / f"pickles-{release}.zip") as archive:
        return archive.read(name)


def stored(release, name):
    return pickle.loads(raw(release, name))


@each_release
def test_settings(release):
    old = stored(release, "settings")
    assert [type(x) for x in old] == [type(x) for x in pickled.settings()][: len(old)]
    assert old[0].rtol == 1e-4 and old[6].order == 3
    np.testing.assert_array_equal(old[8].values, range(3))
    run = dict(key=KEY, n_paths=2000, t1=2.0, method=old[0])
    assert_mean(px.ensemble(pickled.Counting(), **run).xd_final, 2)


@each_release
def test_a_network_with_an_event(release):
    model = stored(release, "network")
    paths = px.ensemble(model, key=KEY, n_paths=2000, t1=2.0)
    assert_mean(paths.xd_final.counts[:, 0], 1.5)


@each_release
def test_paths_and_errors(release):
    paths, errors = stored(release, "paths"), stored(release, "uncertainty")
    np.testing.assert_array_equal(paths.xd[:, -1], paths.n_jumps)
    low, high = errors.interval()["rate"]
    assert type(errors) is px.Uncertainty and "rate" in repr(errors)
    assert low < pickled.COUNTS[:, 1].mean() / 2 < high < 1.2 * low


@pytest.mark.filterwarnings("ignore:The fit is still moving")
@pytest.mark.parametrize(
    "release, name",
    [
        *(("0.1.0", x) for x in ("fit", "fit of moments")),
        *(("0.2.0", x) for x in ("fit of bins", "fit by likelihood")),
        *(("0.3.0", x) for x in ("fit", "fit by likelihood")),
        ("0.4.0", "fit by likelihood"),
    ],
)
def test_a_fit_resumes(release, name):
    old = stored(release, name)
    assert type(old) is px.FitResult
    assert old.parameters["rate"] == pytest.approx(float(old.model.rate))
    new = pickle.loads(pickle.dumps(old)).resume(100, progress=False)
    np.testing.assert_array_equal(new.losses[:5], old.losses)
    assert new.model.rate == pytest.approx(3, rel=0.1)


@each_release
def test_every_fit_opens(release):
    with zipfile.ZipFile(DATA / f"pickles-{release}.zip") as archive:
        names = [x for x in archive.namelist() if x.startswith("fit")]
    assert all("5 steps" in repr(stored(release, name)) for name in names)
    assert len(stored(release, "fit of pairs").conditions) == 2


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_fit_without_its_code_can_be_saved_and_completed(release, tmp_path):
    old = pickle.loads(pickle.dumps(stored(release, "without code")))
    with pytest.raises(ValueError, match="lacks its `observe`"):
        old.resume(1)
    old.save(tmp_path / "fit.npz")
    new = px.FitResult.load(tmp_path / "fit.npz", like=old.model, observe=pickled.count)
    assert len(new.resume(1, progress=False).losses) == 6


def test_a_filter_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).xd.shape)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=raw("0.2.0", "filter"), capture_output=True
    )
    assert done.stdout.strip() == b"(64, 2)", done.stderr


@pytest.mark.filterwarnings("ignore:The fit")
@pytest.mark.parametrize("name", ["of series", "with effects", "from a start"])
def test_a_fit_of_release_3_resumes_as_its_own_copy_does(name):
    old = stored("0.3.0", f"fit {name}")
    copy = pickle.loads(pickle.dumps(old))
    first, second = (x.resume(2, progress=False).losses for x in (old, copy))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(first[:5], old.losses)


def test_results_of_release_3_go_on():
    def load(name):
        return stored("0.3.0", name)

    later = px.ensemble(load("delayed network"), key=KEY, start=load("paused"), t1=3.0)
    assert later.ok.all() and np.all(later.t_final == 3)
    later = px.ensemble(load("network"), key=KEY, start=load("paused event"), t1=3.0)
    assert_mean(later.xd_final.counts[:, 0], 4.5)
    with jax.enable_x64(False):  # as the filters were run
        for name in ("filter", "filter with an event", "filter with a flow"):
            assert load(name).smooth(key=KEY, n_paths=4).ok.all()
    assert_mean(px.ensemble(load("functions"), None, 0, **RUN).n_jumps, 6)
    assert [type(x).__name__ for x in load("catalog")] == px.catalog.__all__
    assert load("probability").mean == pytest.approx(5.94e-4, rel=0.1)
    low, high = load("profile").interval()
    assert low < load("posterior").samples["rate"].mean() < high


def test_results_of_release_4_go_on():
    with zipfile.ZipFile(DATA / "pickles-0.4.0.zip") as archive:
        found = {name: pickle.loads(archive.read(name)) for name in archive.namelist()}
    for fit in (
        found["fit of events"].resume(20),
        px.fit(pickled.Counting(), key=KEY, data=found["events"]),
    ):
        assert fit.model.rate == pytest.approx(4 / 5, rel=0.01)
    paths = found["integrals"]
    np.testing.assert_array_equal(paths.highest, paths.xd)
    assert found["censored"].log_prob(0.0) == pytest.approx(np.log(0.5))
    later = px.ensemble(found["delayed network"], key=KEY, start=found["paused"], t1=3)
    assert later.ok.all()
    with jax.enable_x64(False):  # as the filter was run
        assert found["filter"].smooth(key=KEY, n_paths=4).ok.all()


class Naming(pickle.Unpickler):
    modules = frozenset()

    def find_class(self, module, name):
        self.modules |= {module}
        return super().find_class(module, name)


def test_a_new_pickle_names_no_module_that_may_move():
    lasting = {"pdmpjax", "pdmpjax._stored", "pdmpjax.networks", "pdmpjax.noise"}
    with zipfile.ZipFile(DATA / "pickles-0.3.0.zip") as archive:
        names = set(archive.namelist()) - {"catalog", "filter with a flow"}
    for name in names:
        reader = Naming(io.BytesIO(pickle.dumps(stored("0.3.0", name))))
        reader.load()
        assert {x for x in reader.modules if x.startswith("pdmpjax")} <= lasting, name
        assert not any(x.endswith("prng") for x in reader.modules), name
