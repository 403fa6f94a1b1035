"""Record a release: python tests/release/record.py 2

Run this with that release installed, in the environment of lowest dependencies.
"""

import importlib
import sys
import warnings
from pathlib import Path

from recording import flags, names, write

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    release = sys.argv[1]
    programs = importlib.import_module(f"programs{release}")
    folder = Path(__file__).parents[1] / "data" / f"release{release}"
    folder.mkdir()  # a record is never rewritten
    write(folder / "names.json", names(programs.MODULES))
    write(folder / "flags.json", {name: flags(name) for name in programs.COMMANDS})
    programs.record(folder)
