"""An S3 server on loopback, behind a proxy that can make it slow and unreliable."""

import os
import sys
from contextlib import contextmanager

import s3fs

from tests.processes import background, free_port, wait_for_port
from tests.proxy import proxy


@contextmanager
def far_bucket():
    """A bucket's URL, the proxy, and storage options that go round it.

    The environment names the proxy, for this process and those that it starts afterwards.
    """
    port = free_port()
    direct = {"endpoint_url": f"http://127.0.0.1:{port}"}
    with proxy(direct["endpoint_url"]) as between:
        os.environ.update(
            AWS_ACCESS_KEY_ID="benchmark",
            AWS_SECRET_ACCESS_KEY="benchmark-secret",
            AWS_DEFAULT_REGION="us-east-1",
            AWS_EC2_METADATA_DISABLED="true",
            AWS_ENDPOINT_URL=between.url,
        )
        with background([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]):
            wait_for_port(port)
            s3fs.S3FileSystem(**direct).mkdir("survey")
            yield "s3://survey", between, direct
