"""Jobs on an S3 server that misbehaves."""

import http.client
import http.server
import io
import logging
import random
import threading
import traceback

import fsspec
import numpy as np
import pytest
from oracles import entries

import terasolve as ts


@pytest.fixture
def flaky(s3):
    """A proxy that answers 5 % of requests with 500, 503 or a dropped connection."""
    upstream, rng, faults = s3[1]["endpoint_url"].removeprefix("http://"), random.Random(0), []

    class Proxy(http.server.BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fault = rng.choice([500, 503, "drop"]) if rng.random() < 0.05 else None
            faults.append(fault)
            if fault in (500, 503):
                self.send_error(fault)
                return
            connection = http.client.HTTPConnection(upstream)
            headers = {k: v for k, v in self.headers.items() if k.lower() != "expect"}
            connection.request(self.command, self.path, body, headers)
            answer = connection.getresponse()
            content = answer.read()
            connection.close()
            # A dropped request has taken effect, which is the harder case.
            if fault is None:
                self.send_response_only(answer.status)
                for header in answer.getheaders():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(content)

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = relay

        def handle_expect_100(self):
            self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            return True

        def log_message(self, *_):
            pass

    Proxy.protocol_version = "HTTP/1.1"
    Proxy.handle = Proxy.handle_one_request
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield {**s3[1], "endpoint_url": f"http://127.0.0.1:{server.server_port}"}, faults
        server.shutdown()


def test_job_finishes_through_faults_and_leaks_no_secret(
    s3, flaky, example, gives_nightly_model, caplog
):
    (url, options), (through, faults) = s3, flaky
    example(url)
    with caplog.at_level(logging.INFO, "terasolve"):
        ts.run(f"{url}/nightly.toml", storage_options=through)
    gives_nightly_model(f"{url}/results")
    assert {500, 503, "drop"} < set(faults)
    filesystem = fsspec.filesystem("s3", skip_instance_cache=True, **options)
    written = b"".join(filesystem.cat(filesystem.find(f"{url}/results")).values())
    assert b"hush" not in written + caplog.text.encode()


def test_errors_hold_no_secret(s3):
    job = {"format_version": 1, "output": "out", "data": {"b": "b.npy"}, "storage_options": s3[1]}
    address = s3[1]["endpoint_url"].replace("//", "//me:hush-hush@")
    changes = [
        {"matrix": {"source": "s3://absent-bucket/G.npy"}},
        {"matrix": {"source": f"{address}/absent/G.npy?X-Amz-Signature=hush-hush"}},
        {"matrix": {"source": "G.npy"}, "storage_options": "hush-hush"},
        {"matrix": {"source": f"{s3[0]}/G.npy"}, "storage_options": {"sekret": "hush-hush"}},
    ]
    for change in changes:
        with pytest.raises(ts.TerasolveError) as caught:
            ts.run(job | change)
        assert "hush" not in "".join(traceback.format_exception(caught.value))
    records = fsspec.filesystem("file").cat("out/runs/*/record.json")
    assert records
    assert b"hush" not in b"".join(records.values())


def test_a_listing_of_more_than_1000_objects_is_whole(s3):
    url, options = s3
    content = io.BytesIO()
    np.save(content, np.ones((1, 2)))
    # The row blocks sort last, so they are on the listing's second page.
    files = {f"{url}/days/.note{number}": b"" for number in range(1001)}
    files |= {f"{url}/days/{number}.npy": content.getvalue() for number in range(3)}
    fsspec.filesystem("s3", **options).pipe(files)
    for source in (f"{url}/days", f"{url}/days/*.npy"):
        np.testing.assert_array_equal(
            entries(ts.open_matrix(source, storage_options=options)), np.ones((3, 2))
        )
