"""Downloads, from a server on this machine."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from k3prf.datasets import fetch_fred_md, fetch_fred_qd

QUARTERLY = b"sasdate,A,B\ntransform,1,1\n3/1/2000,1,2\n6/1/2000,3,4\n9/1/2000,5,6\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        if server.stall:
            server.released.wait(5)
            return
        self.send_response(server.status)
        self.send_header("Content-Length", len(server.body) + server.withheld)
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.delenv("K3PRF_FRED_QD", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(body=QUARTERLY, status=200, withheld=0, stall=False, requests=0)
        server.released = threading.Event()
        url = f"http://127.0.0.1:{server.server_port}/current.csv"
        server.options = {"url": url, "cache_dir": tmp_path}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


def last(server, **options):
    return fetch_fred_qd(**server.options, **options).levels.iloc[-1, -1]


def test_cache_and_refresh(server):
    assert last(server) == 6
    server.body = QUARTERLY.replace(b",6", b",7")
    assert (last(server), server.requests) == (6, 1)
    assert (last(server, refresh=True), last(server), server.requests) == (7, 7, 2)


@pytest.mark.parametrize(
    "fault",
    [
        {"status": 404},
        {"body": b"<!DOCTYPE html><p>Sign in</p>"},
        {"withheld": 20},
        {"body": QUARTERLY[:-4]},
        {"stall": True},
    ],
)
def test_a_bad_reply_never_enters_the_cache(server, tmp_path, fault):
    last(server)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    vars(server).update({"body": QUARTERLY.replace(b",2\n", b",9\n"), **fault})
    with pytest.raises(OSError, match="download it by hand"):
        last(server, refresh=True, timeout=0.3)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_frequency_must_match(server, tmp_path):
    with pytest.raises(OSError, match="not monthly"):
        fetch_fred_md(**server.options)
    assert not list(tmp_path.iterdir())
    server.body = QUARTERLY.replace(b"6/1", b"4/1").replace(b"9/1", b"5/1")
    assert fetch_fred_md(**server.options).levels.index.freqstr == "M"


def test_the_environment_overrides_the_download(server, tmp_path, monkeypatch):
    monkeypatch.setenv("K3PRF_FRED_QD", str(tmp_path / "own.csv"))
    with pytest.raises(FileNotFoundError, match="K3PRF_FRED_QD"):
        last(server)
    (tmp_path / "own.csv").write_bytes(QUARTERLY.replace(b",6", b",8"))
    assert (last(server), server.requests) == (8, 0)
