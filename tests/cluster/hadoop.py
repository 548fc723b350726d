"""HDFS and YARN on loopback, in one JVM. YARN's containers have a Python without any packages."""

import os
import venv
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from cluster.processes import LOOPBACK, Service
from cluster.tools import SPARK_HOME, Tools, program

_HDFS = {
    "dfs.replication": "1",
    "dfs.bytes-per-checksum": "65536",
    "dfs.datanode.hostname": LOOPBACK,
    "dfs.namenode.resource.du.reserved": "0",
    "dfs.client.socket-timeout": "300000",
    "dfs.client.block.write.locateFollowingBlock.initial.delay.ms": "20",
    "dfs.client.block.write.locateFollowingBlock.retries": "14",
}
_YARN = {
    **{f"yarn.{part}.hostname": LOOPBACK for part in ("resourcemanager", "nodemanager", "timeline-service")},
    **{f"yarn.{part}.bind-host": LOOPBACK for part in ("resourcemanager", "nodemanager", "timeline-service")},
    "yarn.minicluster.yarn.nodemanager.resource.memory-mb": "16384",
    "yarn.nodemanager.disk-health-checker.enable": "false",
    "yarn.nodemanager.disk-health-checker.max-disk-utilization-per-disk-percentage": "100",
    "yarn.nodemanager.container-monitor.enabled": "false",
    "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": "200",
    "yarn.scheduler.capacity.root.queues": "default",
    "yarn.scheduler.capacity.root.default.capacity": "100",
    "yarn.scheduler.capacity.maximum-am-resource-percent": "1",
}


def write_settings(file: Path, settings: Mapping[str, str]) -> None:
    root = ElementTree.Element("configuration")
    for name, value in settings.items():
        entry = ElementTree.SubElement(root, "property")
        ElementTree.SubElement(entry, "name").text = name
        ElementTree.SubElement(entry, "value").text = value
    file.parent.mkdir(parents=True, exist_ok=True)
    ElementTree.ElementTree(root).write(file)


class Hadoop:
    def __init__(self, tools: Tools, folder: Path, java_options: str, container_env: Mapping[str, str]) -> None:
        self.folder = folder
        venv.create(folder / "python", symlinks=True)
        java = program("java")
        env = {
            "PATH": f"{folder}/python/bin{os.pathsep}{os.defpath}",
            "JAVA_HOME": os.environ.get("JAVA_HOME") or str(Path(java).resolve().parents[1]),
            **container_env,
        }
        settings = _HDFS | _YARN | {"yarn.nodemanager.env-whitelist": ",".join(env)}
        write_settings(folder / "settings/core-site.xml", _HDFS)
        for name in ("hdfs-site.xml", "yarn-site.xml", "capacity-scheduler.xml"):
            write_settings(folder / "settings" / name, settings)
        class_path = [folder / "settings", f"{SPARK_HOME}/jars/*", tools.class_path("services")]
        command = [java, *java_options.split(), "--add-opens=java.base/java.lang=ALL-UNNAMED"]
        command += [f"-Dtest.build.data={folder}", f"-Djava.io.tmpdir={folder}"]
        command += ["-cp", os.pathsep.join(map(str, class_path)), Path(__file__).with_name("Hadoop.java"), folder]
        self.service = Service(command, folder / "hadoop.log", env)

    def client_settings(self) -> dict[str, str]:
        """Wait until both have started."""
        file = self.folder / "addresses.xml"
        self.service.wait_until(file.exists)
        entries = ElementTree.parse(file).iter("property")
        return _HDFS | {entry.findtext("name", ""): entry.findtext("value", "") for entry in entries}

    def container_output(self, application: str, stream: str = "stdout") -> str:
        """What an application's containers have printed, as ``yarn logs`` would give it."""
        return "".join(file.read_text() for file in sorted(self.folder.glob(f"**/{application}/container_*/{stream}")))

    def close(self) -> None:
        self.service.kill()
