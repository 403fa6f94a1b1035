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
from urllib.error import HTTPError
from urllib.parse import urljoin, urlsplit

import pandas as pd

from k3prf._runtime.checks import between, listing, optional, warn
from k3prf._runtime.files import replacing
from k3prf._version import __version__
from k3prf.datasets._fred import FredData, read_fred

_SITE = "https://www.stlouisfed.org/-/media/project/frbstl/stlouisfed/research/fred-md"
_PAGE = "https://www.stlouisfed.org/research/economists/mccracken/fred-databases"
# The name, the folder, and the most months by which data end before their vintage.
_KINDS = {"Q": ("FRED-QD", "quarterly", 5), "M": ("FRED-MD", "monthly", 3)}
_MONTHS_BACK = 8  # the dated files that are tried, in place of the current one


def _read(path: str | Path, frequency: str) -> FredData:
    data = read_fred(path)
    if data.levels.index.freqstr[0] != frequency:
        raise ValueError(f"{path} is not {_KINDS[frequency][1]}: it holds {data!r}.")
    return data


def _dated(frequency: str, url: str, month: pd.Period) -> list[str]:
    """Return a vintage's addresses: of any reissue, of recent files, and of older ones."""
    kind = f"{frequency.lower()}d"
    names = [f"{month.year}-rev-{month.month:02}-{kind}", f"{month}-{kind}", str(month)]
    return [urljoin(url, f"{name}.csv") for name in names]


def _get(url: str, timeout: float) -> bytes:
    from http.client import HTTPException  # these two are slow to import
    from urllib.request import Request, urlopen

    # The site is reported to keep the library requests waiting, and to answer this one.
    request = Request(url, headers={"User-Agent": f"k3prf/{__version__}"})
    try:
        with urlopen(request, timeout=timeout) as reply:
            return bytes(reply.read())
    except HTTPException as error:
        raise ValueError(f"The reply is damaged: {error!r}.") from error


def _end(data: FredData) -> pd.Period:
    return data.levels.dropna(how="all").index[-1].asfreq("M", "end")


class _Downloads:
    """Tries addresses, and remembers why they failed."""

    def __init__(self, frequency: str, folder: Path, timeout: float) -> None:
        self._frequency, self._timeout = frequency, timeout
        self._scratch = folder / "download"
        self._causes: list[str] = []
        self._is_reachable = True

    def first_of(self, urls: list[str]) -> tuple[bytes, FredData] | None:
        for url in urls:
            if not self._is_reachable:
                break
            try:
                self._scratch.write_bytes(raw := _get(url, self._timeout))
                return raw, _read(self._scratch, self._frequency)
            except (OSError, ValueError) as error:
                cause = str(error).replace(str(self._scratch), "The reply").splitlines()[0]
                self._causes.append(f"{url} ({cause})")
                # A server that does not answer would cost the timeout at each address.
                self._is_reachable = isinstance(error, HTTPError | ValueError)
        return None

    def latest(self, url: str) -> tuple[bytes, FredData] | None:
        """Return the current file, or if that is absent or stale the last dated one."""
        current, now = self.first_of([url]), pd.Period(pd.Timestamp.now(), "M")
        is_fresh = current and (now - _end(current[1])).n <= _KINDS[self._frequency][2]
        if is_fresh or not urlsplit(url).path.endswith("current.csv"):
            return current
        months = [now - k for k in range(_MONTHS_BACK)]
        later = [month for month in months if not current or month > _end(current[1])]
        dated = self.first_of([u for m in later for u in _dated(self._frequency, url, m)])
        return max(filter(None, [current, dated]), key=lambda f: _end(f[1]), default=None)

    def failure(self) -> OSError:
        name = _KINDS[self._frequency][0]
        return OSError(
            f"{name} could not be downloaded from {listing(self._causes, 3)}. Pass another "
            f"url or vintage, or download it by hand: open {_PAGE} in a browser, save "
            f"{name}'s CSV file, and read it with k3prf.datasets.read_fred(path). Older "
            "vintages are there in zip archives, which you unpack first."
        )


def _download(
    url: str, month: pd.Period | None, path: Path, frequency: str, timeout: float
) -> FredData:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        tries = _Downloads(frequency, Path(scratch), timeout)
        found = (
            tries.latest(url)
            if month is None
            else tries.first_of(_dated(frequency, url, month))
        )
    if found is None:
        raise tries.failure()
    # Only a file that has been read in full enters the cache.
    with replacing(path) as file:
        file.write(found[0])
    return found[1]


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
    url = url or f"{_SITE}/{_KINDS[frequency][1]}/current.csv"
    if urlsplit(str(url)).scheme not in ("http", "https"):
        raise ValueError(
            f"url must begin with https://; got {url!r}. For a file, use read_fred."
        )
    if vintage is not None and not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", vintage):
        raise ValueError(f'vintage must be a month such as "2026-10"; got {vintage!r}.')
    month = None if vintage is None else pd.Period(vintage, "M")
    between(timeout, "timeout", 0, float("inf"))
    folder = cache_dir or optional("platformdirs", "download").user_cache_dir("k3prf")
    usual_address = url if month is None else _dated(frequency, url, month)[1]
    key = hashlib.sha256(usual_address.encode()).hexdigest()[:12]
    path = Path(folder).expanduser() / f"{_KINDS[frequency][1]}-{key}.csv"
    if refresh or not path.exists():
        return _with_vintage(
            _download(url, month, path, frequency, timeout), frequency, vintage, True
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
        By default the current file at the Federal Reserve Bank of St. Louis. If
        ``current.csv`` is absent or stale, the dated files beside it are tried.
    vintage : str, optional
        The month of an edition, such as ``"2026-10"``. Its file is looked for in the
        folder of `url`, and any reissue comes first.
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
