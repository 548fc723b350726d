"""An S3 server on loopback: SeaweedFS, with its gateway in a process of its own so that a test can stop it."""

import json
import os
from pathlib import Path

from cluster.processes import LOOPBACK, Service, free_ports, listening
from pyarrow import fs

BUCKET = "ads"
ACCESS_KEY, SECRET_KEY, REGION = "test-access-key", "test-secret-key", "us-east-1"


class S3Server:
    def __init__(self, weed: Path, folder: Path) -> None:
        self._weed, self._folder = weed, folder
        self._port, self._grpc_port, *ports = free_ports(8)
        names = [f"{part}.port{kind}" for part in ("master", "volume", "filer") for kind in ("", ".grpc")]
        self._ports = dict(zip(names, ports, strict=True))
        self._gateway: Service | None = None
        (folder / "data").mkdir(parents=True)
        user = {"name": "tests", "credentials": [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}]}
        (folder / "users.json").write_text(json.dumps({"identities": [{**user, "actions": ["Admin"]}]}))
        self._store = self._run(
            *("server", f"-ip={LOOPBACK}", "-master.telemetry=false", "-master.peers=none", "-dir=data", "-filer"),
            *("-master.volumeSizeLimitMB=64", "-volume.max=100", "-volume.minFreeSpace=0", "-filer.localSocket=filer"),
            *(f"-{name}={port}" for name, port in self._ports.items()),
        )

    @property
    def endpoint(self) -> str:
        return f"http://{LOOPBACK}:{self._port}"

    @property
    def environment(self) -> dict[str, str]:
        """What points AWS's clients at this server, and at nothing else."""
        return {
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_REGION": REGION,
            "AWS_DEFAULT_REGION": REGION,
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    @property
    def hadoop_settings(self) -> dict[str, str]:
        return {
            "fs.s3a.endpoint": self.endpoint,
            "fs.s3a.endpoint.region": REGION,
            "fs.s3a.path.style.access": "true",
            "fs.s3a.connection.ssl.enabled": "false",
            "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
            "fs.s3a.access.key": ACCESS_KEY,
            "fs.s3a.secret.key": SECRET_KEY,
            "fs.s3a.fast.upload.buffer": "array",
            # By default, a client tries a stopped server for minutes.
            "fs.s3a.attempts.maximum": "1",
            "fs.s3a.retry.limit": "2",
            "fs.s3a.retry.interval": "50ms",
        }

    def files(self) -> fs.S3FileSystem:
        """A client that is not Spark's."""
        os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        keys = {"access_key": ACCESS_KEY, "secret_key": SECRET_KEY, "region": REGION}
        return fs.S3FileSystem(**keys, endpoint_override=self.endpoint, allow_bucket_creation=True, request_timeout=120)

    def start(self) -> None:
        """Start the gateway, or start it again."""
        self._wait_for(self._store, *self._ports.values())
        filer = f"{LOOPBACK}:{self._ports['filer.port']}.{self._ports['filer.port.grpc']}"
        self._gateway = self._run(
            *("s3", f"-filer={filer}", f"-port={self._port}", f"-port.grpc={self._grpc_port}", "-port.iceberg=0"),
            *("-config=users.json", "-iam=false", "-localSocket=gateway"),
        )
        self._wait_for(self._gateway, self._port)
        self._gateway.wait_until(self._takes_a_file)

    def stop(self) -> None:
        """Kill the gateway. The data stay."""
        if self._gateway is not None:
            self._gateway.kill()
            self._gateway = None

    def close(self) -> None:
        self.stop()
        self._store.kill()

    def _run(self, command: str, *flags: str) -> Service:
        arguments = [self._weed, "-logtostderr=true", command, f"-ip.bind={LOOPBACK}", *flags]
        env = {"HOME": str(self._folder), "AWS_EC2_METADATA_DISABLED": "true"}
        return Service(arguments, self._folder / f"{command}.log", env)

    @staticmethod
    def _wait_for(service: Service, *ports: int) -> None:
        service.wait_until(lambda: {(LOOPBACK, port) for port in ports} <= listening(service.process.pid))

    def _takes_a_file(self) -> bool:
        files = self.files()
        try:
            files.create_dir(BUCKET)
            with files.open_output_stream(f"{BUCKET}/ready") as stream:
                stream.write(bytes(1 << 16))
        except OSError:
            return False
        return True
