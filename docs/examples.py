"""Run the manual's examples. To remake their outputs: python docs/examples.py [page ...]

A block of text right after a block of Python is what that code prints. A picture right
after either is the figure that the code drew last.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[\w./-]+)\)\n)?",
    re.MULTILINE | re.DOTALL,
)


def run(page):
    """Run a page's examples in turn, and yield each with what it printed."""
    scope = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], page.name, "exec"), scope)
        lines = printed.getvalue().splitlines()
        yield example, "".join(f"{line.rstrip()}\n" for line in lines)


def save_picture(path):
    import matplotlib.pyplot as plt
    from PIL import Image

    drawn = io.BytesIO()
    plt.gcf().savefig(drawn, dpi=100)
    plt.close("all")
    # A palette makes the file a third of the size.
    Image.open(drawn).convert("RGB").quantize(128).save(path, optimize=True)


def remake(page):
    text = page.read_text(encoding="utf-8")
    outputs = []
    for example, printed in run(page):
        if example["picture"]:
            save_picture(page.parent / example["picture"])
        if example["output"] is not None:
            outputs.append((example.span("output"), printed))
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    import matplotlib

    matplotlib.use("Agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            remake(page)
