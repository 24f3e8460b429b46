"""Run the tutorials and store their outputs: ``python tutorials/refresh.py [NOTEBOOK ...]``."""

import base64
import io
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def execute(path: Path, folder: Path | str) -> nbformat.NotebookNode:
    """Run a notebook in ``folder``. A cell that fails, or takes over a minute, raises."""
    notebook = nbformat.read(path, as_version=4)
    # With no folder of kernels to search, "python3" is the running interpreter.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, kernel, timeout=60, record_timing=False, coalesce_streams=True)
    return client.execute(cwd=str(folder), cleanup_kc=True)


def with_palette(png: str) -> str:
    """The same plot in 256 colours, which takes about a third of the space."""
    from PIL import Image

    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(packed := io.BytesIO(), "PNG", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


def refresh(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        notebook = execute(path, folder)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        began = time.monotonic()
        refresh(path)
        print(f"{path.name}: {time.monotonic() - began:.1f} s", flush=True)
