"""Downloading FRED-MD and FRED-QD into a cache."""

import hashlib
import os
import tempfile
from os import PathLike
from pathlib import Path
from typing import Any

from k3prf._runtime.checks import between, optional
from k3prf.datasets._fred import FredData, read_fred

_SITE = "https://www.stlouisfed.org/-/media/project/frbstl/stlouisfed/research/fred-md"
_PAGE = "https://www.stlouisfed.org/research/economists/mccracken/fred-databases"
_KINDS = {"Q": ("FRED-QD", "quarterly"), "M": ("FRED-MD", "monthly")}


def _read(path: str | Path, frequency: str) -> FredData:
    data = read_fred(path)
    if data.levels.index.freqstr[0] != frequency:
        raise ValueError(f"{path} is not {_KINDS[frequency][1]}: it holds {data!r}.")
    return data


def _fetch(
    frequency: str, url: str | None, cache_dir: Any, refresh: bool, timeout: float
) -> FredData:
    name, folder = _KINDS[frequency]
    url = url or f"{_SITE}/{folder}/current.csv"
    between(timeout, "timeout", 0, float("inf"))
    pooch = optional("pooch", "download")
    cache = Path(cache_dir or pooch.os_cache("k3prf")).expanduser()
    path = cache / f"{folder}-{hashlib.sha256(url.encode()).hexdigest()[:12]}.csv"
    if path.exists() and not refresh:
        try:
            return _read(path, frequency)
        except ValueError as error:
            raise ValueError(f"{error} Pass refresh=True to download it again.") from error
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        download = Path(scratch, "download")
        try:
            pooch.HTTPDownloader(timeout=timeout)(url, str(download), None)
            data = _read(download, frequency)
        except (OSError, ValueError) as error:
            cause = str(error).replace(str(download), "The reply")
            raise OSError(
                f"{name} could not be downloaded from {url} ({cause}). Pass another "
                f"url, or download it by hand from {_PAGE} and use read_fred."
            ) from error
        # Only a file that has been read in full enters the cache.
        download.replace(path)
    return data


def fetch_fred_qd(
    url: str | None = None,
    *,
    cache_dir: str | PathLike[str] | None = None,
    refresh: bool = False,
    timeout: float = 60,
) -> FredData:
    """Return FRED-QD, downloading it unless it is in the cache.

    If the environment variable ``K3PRF_FRED_QD`` names a file, that file is read
    instead, and nothing is downloaded.

    Parameters
    ----------
    url : str, optional
        By default the current file at the Federal Reserve Bank of St. Louis.
    cache_dir : path-like, optional
        By default ``k3prf`` in the user's cache folder. Each address has its own file.
    refresh : bool, default False
        Download again. If that fails, the cached file is kept.
    timeout : float, default 60
        Seconds to wait for the server to connect, and between parts of its reply.

    Returns
    -------
    FredData
    """
    if local := os.environ.get("K3PRF_FRED_QD"):
        if not Path(local).expanduser().is_file():
            raise FileNotFoundError(
                f"K3PRF_FRED_QD names {local}, which is not a file. Correct or unset it."
            )
        return _read(local, "Q")
    return _fetch("Q", url, cache_dir, refresh, timeout)


def fetch_fred_md(
    url: str | None = None,
    *,
    cache_dir: str | PathLike[str] | None = None,
    refresh: bool = False,
    timeout: float = 60,
) -> FredData:
    """Return FRED-MD, downloading it unless it is in the cache.

    Parameters
    ----------
    url, cache_dir, refresh, timeout
        As in `fetch_fred_qd`.

    Returns
    -------
    FredData
    """
    return _fetch("M", url, cache_dir, refresh, timeout)
