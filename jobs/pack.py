"""Packs convprob-spark for a cluster, without pyspark, which the cluster has.

It writes a wheel that does not depend on pyspark, and convprob-env.tar.gz: that wheel and its dependencies, for
spark-submit's --archives. Flags after -- go to pip, for executors of another Python or machine type.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent


def pip(*arguments: object) -> None:
    command = [sys.executable, "-m", "pip", *map(str, arguments), "--quiet", "--disable-pip-version-check"]
    if subprocess.run(command).returncode:
        raise SystemExit(f"pip {arguments[0]} failed: see its message above.")


def build_wheel(work: Path) -> Path:
    source = work / "source"
    shutil.copytree(PROJECT / "convprob_spark", source / "convprob_spark", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(PROJECT / "README.md", source)
    project, found = re.subn(r'^ *"pyspark>=.*\n', "", (PROJECT / "pyproject.toml").read_text(), flags=re.MULTILINE)
    if found != 1:
        raise SystemExit("pyproject.toml no longer lists pyspark on a line of its own. Update jobs/pack.py.")
    (source / "pyproject.toml").write_text(project)
    pip("wheel", "--no-deps", "--wheel-dir", work / "wheel", source)
    return next((work / "wheel").glob("*.whl"))


def build_archive(work: Path, wheel: Path, pip_flags: list[str]) -> Path:
    pip("install", "--target", work / "env", "--no-compile", "--no-warn-conflicts", *pip_flags, wheel)
    archive = work / "convprob-env.tar.gz"
    with tarfile.open(archive, "w:gz", compresslevel=1) as tar:
        for child in sorted((work / "env").iterdir()):
            if child.name != "bin":  # Scripts that name this machine's Python.
                tar.add(child, child.name)
    return archive


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=PROJECT / "dist" / "cluster", help="by default dist/cluster")
    parser.add_argument("--wheel-only", action="store_true", help="leave out the archive")
    parser.add_argument("pip_flags", nargs="*", help="for example -- --python-version 3.11 --only-binary :all:")
    flags = parser.parse_args()
    flags.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as work:
        made = [build_wheel(Path(work))]
        if not flags.wheel_only:
            made.append(build_archive(Path(work), made[0], flags.pip_flags))
        for file in made:
            print(shutil.move(file, flags.output / file.name))


if __name__ == "__main__":
    main()
