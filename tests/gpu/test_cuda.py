"""What would run on a GPU, from a compilation for one. The manual states the limits.

PDMPJAX_CUDA_PLUGIN names a folder with the packages that `h100.py` needs. They stay out
of the environment, where JAX would warn that it finds no GPU.
"""

import json
import os
import pathlib
import re
import subprocess
import sys

import pytest

HERE = pathlib.Path(__file__).parent
MANUAL = (HERE.parents[1] / "docs/benchmarks.md").read_text("utf-8")
pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif("PDMPJAX_CUDA_PLUGIN" not in os.environ, reason="no plugin"),
]


def stated(heading):
    """The numbers in each row of the table under this heading."""
    section = MANUAL.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `([\w-]+)` \| [^|]+ (\| \d.*)$", section, re.M)
    assert rows
    return {
        name: [int(x.replace(",", "")) for x in re.findall(r"\d[\d,]*", cells)]
        for name, cells in rows
    }


KERNELS, PASSES = stated("What the kernels need"), stated("What XLA launches")


def counted(compiler, names):
    folders = os.environ["PDMPJAX_CUDA_PLUGIN"], os.environ.get("PYTHONPATH", "")
    settings = {"PYTHONPATH": os.pathsep.join(folders), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, HERE / "h100.py", compiler, *names]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    precisions = "float32", "float64"
    assert [row[:2] for row in rows] == [[a, b] for a in names for b in precisions]
    return rows


@pytest.mark.parametrize("part", range(3))
def test_a_batch_is_one_launch_that_spills_no_more_than_the_manual_says(part):
    for row in counted("native", list(KERNELS)[part::3]):
        name, precision, launches, loops, _, spilled = row
        most_launches, most_loops, *most_spilled = KERNELS[name]
        assert 0 < launches <= most_launches and loops <= most_loops, row
        assert spilled <= most_spilled[precision == "float64"], row


@pytest.mark.parametrize("name", PASSES)
def test_a_pass_of_xla_stays_within_the_counts_of_the_manual(name):
    for *_, kernels, waits in counted("xla", [name]):
        assert 0 < kernels <= PASSES[name][0] and waits == PASSES[name][1]
