"""A bucket on an S3 mock that listens on loopback. Import the fixture to use it."""

import os

import pytest


@pytest.fixture
def s3_bucket(monkeypatch):
    """The URL of an empty bucket. The environment points at the mock, for subprocesses too."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    # The mock's contents outlive its server, so each use has a bucket of its own.
    bucket = f"iggl-{os.urandom(4).hex()}"
    try:
        s3fs.S3FileSystem().mkdir(bucket)
        yield f"s3://{bucket}"
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
        server.stop()


@pytest.fixture
def private_bucket(s3_bucket, monkeypatch):
    """The URL, and the options without which no request leaves this machine or finds it."""
    import s3fs

    options = {"endpoint_url": os.environ["AWS_ENDPOINT_URL"], "key": "ours", "secret": "hush-hush"}
    monkeypatch.setenv("AWS_ENDPOINT_URL", "no endpoint")
    s3fs.S3FileSystem.clear_instance_cache()
    return s3_bucket, options
