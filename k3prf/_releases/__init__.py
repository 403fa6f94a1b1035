"""All that keeps the programs, files and pickles of earlier releases working.

Nothing else in the package knows of those releases.
"""

from k3prf._releases import files, first_design, names, pickles


def install() -> None:
    files.install()
    first_design.install()
    names.install()
    pickles.install()
