"""Downloading FRED-MD and FRED-QD into a cache."""

import hashlib
import os
import re
import sys
import tempfile
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

import pandas as pd

from k3prf._runtime.checks import between, optional, warn
from k3prf._version import __version__
from k3prf.datasets._fred import FredData, read_fred

_SITE = "https://www.stlouisfed.org/-/media/project/frbstl/stlouisfed/research/fred-md"
_PAGE = "https://www.stlouisfed.org/research/economists/mccracken/fred-databases"
# The name, the folder, and the most months by which data end before their vintage.
_KINDS = {"Q": ("FRED-QD", "quarterly", 5), "M": ("FRED-MD", "monthly", 3)}


def _read(path: str | Path, frequency: str) -> FredData:
    data = read_fred(path)
    if data.levels.index.freqstr[0] != frequency:
        raise ValueError(f"{path} is not {_KINDS[frequency][1]}: it holds {data!r}.")
    return data


def _addresses(frequency: str, url: str | None, vintage: str | None) -> list[str]:
    url = url or f"{_SITE}/{_KINDS[frequency][1]}/current.csv"
    if vintage is None:
        return [url]
    if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", vintage):
        raise ValueError(f'vintage must be a month such as "2026-10"; got {vintage!r}.')
    names = [f"{vintage}-{frequency.lower()}d.csv", f"{vintage}.csv"]  # recent, then older
    return [urljoin(url, name) for name in names]


def _download(urls: list[str], path: Path, frequency: str, timeout: float) -> FredData:
    agent = {"User-Agent": f"k3prf/{__version__}"}
    get = optional("pooch", "download").HTTPDownloader(timeout=timeout, headers=agent)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        download, causes = Path(scratch, "download"), []
        for url in urls:
            try:
                get(url, str(download), None)
                data = _read(download, frequency)
            except (OSError, ValueError) as error:
                causes.append(f"{url} ({str(error).replace(str(download), 'The reply')})")
            else:
                # Only a file that has been read in full enters the cache.
                download.replace(path)
                return data
    raise OSError(
        f"{_KINDS[frequency][0]} could not be downloaded from {' or '.join(causes)}. Pass "
        f"another url or vintage, or download it by hand from {_PAGE} and use read_fred."
    )


def _with_vintage(
    data: FredData, frequency: str, vintage: str | None, fresh: bool
) -> FredData:
    """Name the vintage, and warn if the data are not as recent as was asked."""
    name, _, longest = _KINDS[frequency]
    last = data.levels.dropna(how="all").index[-1]
    end, wanted = last.asfreq("M", "end"), pd.Period(vintage or pd.Timestamp.now(), "M")
    fits = 0 <= (wanted - end).n <= longest
    data = replace(data, vintage=vintage if vintage and fits else str(end + 1))
    if fresh and sys.stderr:
        print(f"Downloaded {name}: vintage {data.vintage}, to {last}.", file=sys.stderr)
    if not fits:
        problem = "stale" if end < wanted else "too recent"
        newer = "Pass refresh=True, or name" if not fresh else "Name"
        warn(
            f"This {name} is {problem} for {wanted}: it ends in {last}, as vintage "
            f'{data.vintage} does. {newer} another month, as in vintage="{wanted - 1}".'
        )
    return data


def _fetch(
    frequency: str,
    url: str | None,
    vintage: Any,
    cache_dir: Any,
    refresh: bool,
    timeout: float,
) -> FredData:
    vintage = None if vintage is None else str(vintage)
    urls = _addresses(frequency, url, vintage)
    between(timeout, "timeout", 0, float("inf"))
    cache = Path(cache_dir or optional("pooch", "download").os_cache("k3prf")).expanduser()
    key = hashlib.sha256(urls[0].encode()).hexdigest()[:12]
    path = cache / f"{_KINDS[frequency][1]}-{key}.csv"
    if refresh or not path.exists():
        return _with_vintage(
            _download(urls, path, frequency, timeout), frequency, vintage, True
        )
    try:
        return _with_vintage(_read(path, frequency), frequency, vintage, False)
    except ValueError as error:
        raise ValueError(f"{error} Pass refresh=True to download it again.") from error


def fetch_fred_qd(
    url: str | None = None,
    *,
    vintage: str | None = None,
    cache_dir: str | PathLike[str] | None = None,
    refresh: bool = False,
    timeout: float = 60,
) -> FredData:
    """Return FRED-QD, downloading it unless it is in the cache.

    A download says which vintage it got, and stale data give a warning. If the
    environment variable ``K3PRF_FRED_QD`` names a file and no `vintage` is asked for,
    that file is read instead.

    Parameters
    ----------
    url : str, optional
        By default the current file at the Federal Reserve Bank of St. Louis.
    vintage : str, optional
        The month of an edition, such as ``"2026-10"``. Its file is looked for in the
        folder of `url`.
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
    if vintage is None and (local := os.environ.get("K3PRF_FRED_QD")):
        if not Path(local).expanduser().is_file():
            raise FileNotFoundError(
                f"K3PRF_FRED_QD names {local}, which is not a file. Correct or unset it."
            )
        return _read(local, "Q")
    return _fetch("Q", url, vintage, cache_dir, refresh, timeout)


def fetch_fred_md(
    url: str | None = None,
    *,
    vintage: str | None = None,
    cache_dir: str | PathLike[str] | None = None,
    refresh: bool = False,
    timeout: float = 60,
) -> FredData:
    """Return FRED-MD, downloading it unless it is in the cache.

    Parameters
    ----------
    url, vintage, cache_dir, refresh, timeout
        As in `fetch_fred_qd`.

    Returns
    -------
    FredData
    """
    return _fetch("M", url, vintage, cache_dir, refresh, timeout)
