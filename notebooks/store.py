"""Run notebooks, and store them with their outputs: python notebooks/store.py notebooks/*.ipynb

Pictures get a palette, which makes them a third of the size. Progress bars and the times of the run are left out.
"""

import base64
import io
import sys

import nbclient
import nbformat
from PIL import Image


def with_palette(picture: str) -> str:
    smaller = io.BytesIO()
    image = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def store(path: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                if "Warning" in output.text:
                    sys.exit(f"{path} was left as it is, because it warns:\n{output.text}")
                cell.outputs.remove(output)
            elif "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        store(path)
