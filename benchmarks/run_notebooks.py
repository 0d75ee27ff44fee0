"""Run notebooks top to bottom and store their outputs in place.

python benchmarks/run_notebooks.py            # all of them
python benchmarks/run_notebooks.py paper      # notebooks/paper.ipynb

With PDMPJAX_QUICK=1 they run at a reduced size and nothing is stored.
"""

import argparse
import os
import pathlib
import tempfile

import nbclient
import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

FOLDER = pathlib.Path(__file__).resolve().parents[1] / "notebooks"


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the kernel is this Python and not one the user set up.
    specs = KernelSpecManager(kernel_dirs=[])
    environment = os.environ | {"TQDM_DISABLE": "1"}
    environment.pop("MPLBACKEND", None)  # the kernel's own embeds the figures
    with tempfile.TemporaryDirectory() as scratch:
        kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
        if os.name == "posix":  # files in a private folder, in place of TCP ports
            kernel.transport, kernel.ip = "ipc", os.path.join(scratch, "kernel")
        client = nbclient.NotebookClient(
            notebook,
            km=kernel,
            timeout=None,
            record_timing=False,
            coalesce_streams=True,
        )
        client.execute(cwd=scratch, env=environment, cleanup_kc=True)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
    return notebook


def main():
    known = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=", ".join(known))
    names = [pathlib.Path(name).stem for name in parser.parse_args().names] or known
    if unknown := sorted(set(names) - set(known)):
        parser.error(f"no notebook {unknown[0]}; there are: {', '.join(known)}")
    for name in names:
        notebook = execute(known[name])
        if os.environ.get("PDMPJAX_QUICK") == "1":
            print(f"{name}: ran at a reduced size, not stored")
            continue
        draft = known[name].with_suffix(".tmp")
        nbformat.write(notebook, draft)
        draft.replace(known[name])
        print(f"{name}: stored")


if __name__ == "__main__":
    main()
