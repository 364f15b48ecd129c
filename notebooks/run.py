"""Run the notebooks on this checkout.

It fails on an error, on any output to stderr, and on a path of this machine in the outputs.
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode
from PIL import Image

HERE = Path(__file__).resolve().parent
MACHINE_PATH = re.compile(r"(?<![\w/.)\]])~?/[\w.-]+/[\w./-]+|\b[A-Z]:\\\w+\S*")
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(notebook: NotebookNode) -> None:
    client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
    kernel = client.create_kernel_manager()
    # With no installed kernels to find, Jupyter takes this interpreter.
    kernel.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
    with tempfile.TemporaryDirectory() as scratch:
        if os.name == "posix":  # two kernels then cannot race for a port
            kernel.transport, kernel.ip = "ipc", os.path.join(scratch, "kernel")
        settings = {
            "PYTHONPATH": str(HERE.parent),
            "IPYTHONDIR": scratch,
            "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        }
        client.execute(cwd=scratch, env=os.environ | settings)
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if not was_progress_bar(output)]


def was_progress_bar(output: NotebookNode) -> bool:
    """A bar that has wiped itself leaves blanks, or a closed widget."""
    blank = output.get("name") == "stderr" and not output.text.strip()
    return blank or "application/vnd.jupyter.widget-view+json" in output.get("data", {})


def outputs(notebook: NotebookNode) -> Iterator[tuple[int, NotebookNode]]:
    for cell in notebook.cells:
        yield from ((cell.execution_count, output) for output in cell.get("outputs", ()))


def faults(notebook: NotebookNode) -> Iterator[str]:
    for number, output in outputs(notebook):
        if output.get("name") == "stderr":
            yield f"In[{number}] wrote to stderr:\n{output.text}"
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        if found := MACHINE_PATH.search("\n".join([output.get("text", ""), *texts])):
            yield f"In[{number}] shows the path {found[0]}"


def save(notebook: NotebookNode, path: Path) -> None:
    notebook.metadata = METADATA
    for cell in notebook.cells:
        cell.metadata = {}
    for _, output in outputs(notebook):
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = with_palette(output.data["image/png"])
    nbformat.write(notebook, path)


def with_palette(png: str) -> str:
    """The picture in 256 colours, which takes about a third of the space."""
    image, stored = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        stored, "png", optimize=True
    )
    return base64.b64encode(stored.getvalue()).decode()


def run(path: Path, saving: bool) -> bool:
    began, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    try:
        execute(notebook)
        found = list(faults(notebook))
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        found = [str(error)]
    if saving and not found:
        save(notebook, path)
    verdict = f"{path.stem:<28}{time.perf_counter() - began:5.1f} s  {'FAILED' if found else 'ok'}"
    print("\n".join([verdict, *found]), flush=True)
    return not found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a part of a name; by default all")
    parser.add_argument("--save", action="store_true", help="write the outputs back")
    options = parser.parse_args()
    known, chosen = sorted(HERE.glob("*.ipynb")), []
    for name in options.names:
        if not (matches := [path for path in known if Path(name).name in path.name]):
            parser.error(f"no notebook is called {name}. There are {[x.stem for x in known]}.")
        chosen += matches
    with ThreadPoolExecutor(1 if chosen else 2) as pool:
        passed = list(pool.map(partial(run, saving=options.save), dict.fromkeys(chosen or known)))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
