import logging
import os
import uuid

import fsspec
import pytest


@pytest.fixture(scope="module")
def s3_client():
    """Of moto's S3 server on loopback, which s3fs is pointed at too."""
    import boto3
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("AWS_PROFILE", raising=False)
        for name, value in settings.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        client = boto3.client("s3", endpoint_url=endpoint)
        yield client
        client.close()
    server.stop()


@pytest.fixture
def bucket(s3_client):
    name = uuid.uuid4().hex
    s3_client.create_bucket(Bucket=name)
    return name


@pytest.fixture(params=["disk", "memory", "s3"])
def anywhere(request, tmp_path):
    """The path of a store that is not there yet."""
    if request.param == "s3":
        return f"s3://{request.getfixturevalue('bucket')}/s[1].zarr"
    return f"{tmp_path if request.param == 'disk' else f'memory://{tmp_path.name}'}/s[1].zarr"
