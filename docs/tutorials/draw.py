"""Run the tutorials' snippets, and keep the pictures they save: python docs/tutorials/draw.py"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

TUTORIALS = Path(__file__).resolve().parent

if __name__ == "__main__":
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in sorted(TUTORIALS.glob("*.md")):
            snippets = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
            exec(compile("\n".join(snippets), page.name, "exec"), {})
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, TUTORIALS.parent / "images")
